# shellcheck shell=bash disable=SC2016,SC2154
# The pods of a lost node are fenced and move, unless many nodes are lost.

runs_off() { [ "$(field "pod/$1-0" .status.phase)" = Running ] && [ "$(node_of "$1-0")" != "$2" ]; }

# The scheduler passes a node over until its taints have gone, which is some time after it serves again.
has_returned() { within 90 is "" field "node/$1" .spec.taints; }

# Under the policy Wait. It is also the state of a node that is switched off right after its drain.
unused_volume_is_released() {
  local node count
  node=$(other_nodes "$(operator_node)" | tail -n 1)
  ledger_stop ledger
  ledger_start ledger "$node"
  is "$node" node_of ledger-0
  count=$(acknowledged ledger)
  cluster cut "$node"
  k cordon "$node"
  k delete pod ledger-0 --force
  within 150 runs_off ledger "$node"
  resumed ledger "$count"
  cluster mend "$node"
  k uncordon "$node"
  has_returned "$node"
  healthy
}

# The worst case: the operator is lost too.
pod_moves() {
  local since began name
  declare -A counts
  set_spec '{lostNodes: {pods: Move}}'
  lost=$(operator_node)
  ledger_start ledger "$lost"
  start_sharing "$lost"
  for name in ledger shared; do
    is "$lost" node_of "$name-0"
    counts[$name]=$(acknowledged "$name")
  done
  cluster cut "$lost"
  moved_in=0
  for name in ledger shared; do
    within 180 runs_off "$name" "$lost"
    since=$(field "node/$lost" '.status.conditions[?(@.type=="Ready")].lastTransitionTime')
    began=$(field "pod/$name-0" '.status.containerStatuses[0].state.running.startedAt')
    began=$(($(date -d "$began" +%s) - $(date -d "$since" +%s)))
    say "$name ran again ${began}s after its node turned NotReady"
    moved_in=$((began > moved_in ? began : moved_in))
    resumed "$name" "${counts[$name]}"
  done
}

old_node_is_refused() {
  local driver folder name writer late=()
  for driver in block fs; do
    folder=$(cluster on "$lost" awk -v "driver=$driver" '$2 ~ driver ".cuttle.dev.*globalmount$" { print $2 }' /proc/mounts)
    refuses "input/output error|read-only" \
      cluster on "$lost" dd if=/dev/zero "of=$folder/ledger" bs=4096 count=1 oflag=direct conv=notrunc,fsync &
    late+=($!)
  done
  # The write must be under way before the kubelet can unmount.
  sleep 2
  cluster mend "$lost"
  for writer in "${late[@]}"; do wait "$writer"; done
  healthy
  for name in ledger shared; do
    intact "$name"
    is "$(node_of "$name-0")" k exec "$name-0" -- sh -c \
      "dd if=/data/ledger bs=4096 skip=$(k logs "$name-0" | sed -n 1p) iflag=direct status=none | awk '{ print \$2 }' | sort -u"
  done
  # The node can mount the filesystem again.
  ledger_stop shared
  has_returned "$lost"
  ledger_start shared "$lost"
  is "$lost" node_of shared-0
  ledger_stop shared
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

step "a volume that no pod on a lost node has is released long before Kubernetes would" unused_volume_is_released
step "the pods of a node that is cut off, operator and all, run elsewhere with all their data" pod_moves
check "that took at most 60 s" test "$moved_in" -le 60
check "the node's writes are refused when it returns" undisturbed old_node_is_refused
check "with two of three nodes lost, the operator holds back" many_lost_nodes_move_nothing
