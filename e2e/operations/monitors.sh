# shellcheck shell=bash disable=SC2154
# Monitors scale between 1, 3 and 5, and one whose node is gone for good is replaced.

monitor_nodes() { cluster_json '[.status.monitors[].node] | join(" ")'; }

add_nodes() {
  osds_on "${nodes[@]}"
  set_spec '{monitors: {count: 5}}'
  within 30 says "^False TooFewNodes" condition Ready
  for node in "${SPARE_NODES[@]}"; do join "$node"; done
}

has_left() { [[ " $(monitor_nodes) " != *" $1 "* ]]; }

monitor_is_replaced() {
  local node
  set_spec '{lostNodes: {replaceMonitorAfterSeconds: 10}}'
  node=$(other_nodes "$(node_of ledger-0)" | grep -vxF "$(operator_node)" | tail -n 1)
  cluster stop "$node"
  within 120 has_left "$node"
  within 90 is 3/3 cluster_json .status.monitorsReady
  within 60 is 3/3 voters
  cluster start "$node"
  healthy
  is 3/3 voters
}

check "monitors go from 3 to 1, while the operator is killed again and again" undisturbed amid_kills scale_to 1
check "and back to 3" undisturbed amid_kills scale_to 3
step "5 monitors wait for two more nodes" add_nodes
check "then there are 5" undisturbed scale_to 5
check "and 3 again" undisturbed scale_to 3
check "the monitor of a node that stays away is replaced on another" undisturbed monitor_is_replaced
