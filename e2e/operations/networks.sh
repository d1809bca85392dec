# shellcheck shell=bash disable=SC2154
# OSDs move to the host network, and replicate over a range of their own.

# peers_on NODE: how many connections it has between two addresses of the replication range.
peers_on() { cluster on "$1" ss -Htn state established src 192.168.7.0/24 dst 192.168.7.0/24 | wc -l; }

osds_move_to_the_hosts() {
  local node
  refuses "needs hostNetwork" set_spec '{network: {replicationRange: 192.168.7.0/24}}'
  set_spec '{network: {hostNetwork: true, replicationRange: 192.168.7.0/24}}'
  within 90 says "^False Halted: .*no address in 192.168.7.0/24" condition UpToDate
  is 2/3 cluster_json .status.osdsUp
  for node in "${nodes[@]}"; do cluster on "$node" ip address add "192.168.7.${node#node-}/24" dev eth0; done
  healthy
  for node in "${nodes[@]}"; do
    is "$(node_ip "$node")" field "pod/$(osd_pod "$node")" .status.podIP --namespace "$SYSTEM"
    # Three lanes to each of two peers.
    within 20 is 6 peers_on "$node"
  done
}

osds_move_back() {
  set_spec '{network: {hostNetwork: false, replicationRange: null}}'
  healthy
  is 0 peers_on "${nodes[0]}"
}

check "OSDs roll onto the host network and a replication range, halting while a node lacks it" undisturbed osds_move_to_the_hosts
check "they roll back onto the pods' network" undisturbed osds_move_back
