# shellcheck shell=bash disable=SC2154
# A drain proceeds when it is safe and waits when it is not, and a reboot causes no rebuild.

first_drain_proceeds() {
  local count
  drained=$(node_of ledger-0) count=$(acknowledged ledger)
  admin settings set --down-out 20s
  drain "$drained"
  away_since=$SECONDS
  cluster stop "$drained"
  resumed ledger "$count"
}

second_drain_waits() {
  local next pod
  next=$(other_nodes "$drained" | grep -vxF "$(node_of ledger-0)")
  pod=$(osd_pod "$next")
  k cordon "$next"
  within 30 says "^False Waiting: $next waits for .* on $drained is away" condition Drainable
  refuses "disruption budget" k drain "$next" --pod-selector app.kubernetes.io/component=osd --timeout 3s
  is Running field "pod/$pod" .status.phase --namespace "$SYSTEM"
  k uncordon "$next"
}

has_been_away() { ((SECONDS - away_since > 35)); }

reboot_rebuilds_nothing() {
  within 40 has_been_away
  is "1 0" osd_list '"\(map(select(.up | not)) | length) \(map(select(.out)) | length)"'
  cluster start "$drained"
  k uncordon "$drained"
  healthy
  admin settings set --down-out 5m
  says ^True condition Drainable
}

step "a node is drained and switched off, and its pod writes on elsewhere" first_drain_proceeds
check "a second drain waits, and the status names what for" undisturbed second_drain_waits
check "its OSD stays in past the grace period, and catches up after the boot" undisturbed reboot_rebuilds_nothing
