# shellcheck shell=bash disable=SC2154
# A cluster of one node can be drained. This part leaves only that node, so it comes last.

shrink() {
  local node
  ledger_stop ledger
  k delete pvc --all
  within 60 absent volumeattachments
  within 60 absent pv
  k delete storagecluster/cuttle --cascade=foreground
  helm_system uninstall cuttle --wait
  k delete pools --all
  system delete secret cuttle-keys
  for node in $(k get nodes --output 'jsonpath={.items[*].metadata.name}'); do
    [ "$node" = "${nodes[0]}" ] || { cluster stop "$node" && k delete node "$node"; }
  done
  cluster on "${nodes[0]}" rm -r /var/lib/cuttle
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
