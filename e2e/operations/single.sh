# shellcheck shell=bash disable=SC2154
# A cluster of one node can be drained. This part leaves only that node, so it comes last.

shrink() {
  local node
  forget_cluster
  helm_system uninstall cuttle --wait
  for node in $(k get nodes --output 'jsonpath={.items[*].metadata.name}'); do
    [ "$node" = "${nodes[0]}" ] || { cluster stop "$node" && k delete node "$node"; }
  done
  release_install
  create_cluster
  claim ledger cuttle
  healthy
  ledger_start ledger
}

only_node_is_drained() {
  local count
  count=$(acknowledged ledger)
  drain "${nodes[0]}"
  absent volumeattachments
  k uncordon "${nodes[0]}"
  resumed ledger "$count"
  healthy
}

step "a new cluster runs on one node" shrink
check "that node is drained, and its pod has all its data afterwards" only_node_is_drained
