# shellcheck shell=bash disable=SC2016,SC2154
# The pod of a lost node is fenced and moves, unless many nodes are lost.

runs_off() { [ "$(field pod/ledger-0 .status.phase)" = Running ] && [ "$(node_of ledger-0)" != "$1" ]; }

# The worst case: the operator is lost too.
pod_moves() {
  local since began
  set_spec '{lostNodes: {pods: Move}}'
  lost=$(operator_node)
  ledger_start ledger "$lost"
  is "$lost" node_of ledger-0
  count=$(acknowledged ledger)
  cluster cut "$lost"
  within 180 runs_off "$lost"
  since=$(field "node/$lost" '.status.conditions[?(@.type=="Ready")].lastTransitionTime')
  began=$(field pod/ledger-0 '.status.containerStatuses[0].state.running.startedAt')
  moved_in=$(($(date -d "$began" +%s) - $(date -d "$since" +%s)))
  say "it ran again ${moved_in}s after its node turned NotReady"
  resumed ledger "$count"
}

old_node_is_refused() {
  local folder late
  folder=$(cluster on "$lost" awk '$2 ~ /block.cuttle.dev.*globalmount$/ { print $2 }' /proc/mounts)
  refuses "input/output error|read-only" cluster on "$lost" dd if=/dev/zero "of=$folder/ledger" bs=4096 count=1 oflag=direct conv=notrunc &
  late=$!
  # The write must be under way before the kubelet can unmount.
  sleep 2
  cluster mend "$lost"
  wait "$late"
  healthy
  is "$(node_of ledger-0)" k exec ledger-0 -- sh -c \
    "dd if=/data/ledger bs=4096 skip=$(k logs ledger-0 | sed -n 1p) iflag=direct status=none | awk '{ print \$2 }' | sort -u"
}

many_lost_nodes_move_nothing() {
  local node gone
  set_spec '{lostNodes: {moveAfterSeconds: 12}}'
  mapfile -t gone < <(other_nodes "$(operator_node)")
  ledger_start ledger "${gone[0]}"
  set -- "$(life_of ledger)"
  for node in "${gone[@]}"; do cluster cut "$node"; done
  within 90 says "^False HoldingBack" condition NodesReady
  sleep 15
  for node in "${gone[@]}"; do cluster mend "$node"; done
  healthy
  intact ledger
  is "$1" life_of ledger
}

step "the pod of a node that is cut off, operator and all, runs elsewhere with all its data" pod_moves
check "that took at most 60 s" test "$moved_in" -le 60
check "the node's writes are refused when it returns" undisturbed old_node_is_refused
check "with two of three nodes lost, the operator holds back" many_lost_nodes_move_nothing
