# shellcheck shell=bash disable=SC2154
# Monitors that keep their data on claims scale too. This part makes a new cluster.

monitors_on_claims() {
  local node
  forget_cluster
  for node in "${nodes[@]}"; do
    cluster on "$node" mkdir /var/lib/claimed
    local_volume "on-$node" "$node" Filesystem /var/lib/claimed
  done
  apply <<<"{apiVersion: storage.cuttle.dev/v1alpha1, kind: StorageCluster, metadata: {name: cuttle}, spec: {
    monitors: {count: 3, claimTemplate: {storageClassName: local, size: 2Gi}},
    osds: [{name: main, hostDirectory: {path: /var/lib/cuttle, size: 10Gi}}]}}"
  claim ledger cuttle
  healthy
  ledger_start ledger
}

step "a new cluster has its monitors on claims" monitors_on_claims
check "they go from 3 to 1" undisturbed scale_to 1
check "and back to 3, on the claims that they had" undisturbed scale_to 3
