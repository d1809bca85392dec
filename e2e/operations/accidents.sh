# shellcheck shell=bash disable=SC2154
# Deleting the StorageCluster, the release or the namespace loses nothing, nor does killing the operator.

bound() { k get pvc --output json | jq '[.items[] | select(.metadata.name | startswith("burst-")) | select(.status.phase == "Bound")] | length'; }
has_no_bursts() { ! k get pv,volumes.storage.cuttle.dev | grep burst-; }
volume_count() { admin volume list --output json | jq length; }

operator_is_killed() {
  local before index
  before=$(volume_count)
  for index in $(seq 20); do
    claim "burst-$index" cuttle
    [ "$index" != 10 ] || within 60 kill_operator
  done
  within 90 is 20 bound
  within 30 is $((before + 20)) volume_count
  k delete pvc burst-{1..20} --wait=false
  within 60 kill_operator
  within 90 is "$before" volume_count
  within 60 has_no_bursts
}

release_is_deleted() {
  helm_system uninstall cuttle --wait
  k get crd storageclusters.storage.cuttle.dev
  intact ledger
  release_install
  healthy
}

has_no_daemons() { absent pods --namespace "$SYSTEM" --selector 'app.kubernetes.io/component in (mon, osd)'; }

# restored COMMAND...: the ledger is whole after COMMAND, for which its pod is stopped.
restored() {
  local count
  count=$(acknowledged ledger)
  ledger_stop ledger
  within 60 absent volumeattachments
  "$@"
  healthy
  ledger_start ledger
  resumed ledger "$count"
}

cluster_is_deleted() {
  k delete storagecluster cuttle --cascade=foreground --timeout 90s
  within 60 has_no_daemons
  amid_kills create_cluster
}

# The StorageCluster outlives the namespace, and must not found a new cluster before its keys are back.
namespace_is_deleted() {
  system get secret cuttle-keys --output yaml >"$scratch/keys.yaml"
  k delete namespace "$SYSTEM" --timeout 120s
  release_install
  within 60 says "^False KeysMissing" condition Ready
  k create --filename "$scratch/keys.yaml"
}

check "an operator that is killed amid provisioning and deleting leaks no volume" undisturbed operator_is_killed
check "writes go on while the release is deleted and installed again" undisturbed release_is_deleted
check "all data is there after the StorageCluster is deleted and applied again, amid such kills" restored cluster_is_deleted
check "all data is there after the namespace is deleted, with the keys' backup" restored namespace_is_deleted
