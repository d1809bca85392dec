# shellcheck shell=bash disable=SC2154
# Whoever may edit one namespace gets none of another's volumes, snapshots or buckets.

tenant() { k --as tenant --namespace guest "$@"; }
# declares KIND NAME SPEC
declares() { tenant apply --filename - <<<"{apiVersion: storage.cuttle.dev/v1alpha1, kind: $1, metadata: {name: $2}, spec: $3}"; }
# claims NAME FIELD
claims() {
  tenant apply --filename - <<<"{apiVersion: v1, kind: PersistentVolumeClaim, metadata: {name: $1}, spec: {$2,
    storageClassName: cuttle, accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}}"
}

tenant_is_confined() {
  local volume content kind
  volume=$(field pvc/ledger .spec.volumeName)
  apply <<<'{apiVersion: snapshot.storage.k8s.io/v1, kind: VolumeSnapshot, metadata: {name: private},
    spec: {source: {persistentVolumeClaimName: ledger}}}'
  within 60 is true field volumesnapshot/private .status.readyToUse
  content=$(field volumesnapshot/private .status.boundVolumeSnapshotContentName)
  k create namespace guest
  k create rolebinding tenant --namespace guest --clusterrole edit --user tenant
  for kind in storageclusters pools iscsitargets persistentvolumes; do refuses ^no tenant auth can-i create "$kind"; done
  for kind in volumes buckets storageusers; do refuses Forbidden tenant get "$kind.storage.cuttle.dev" --namespace default; done

  claims by-name "volumeName: $volume"
  claims by-clone 'dataSource: {kind: PersistentVolumeClaim, name: ledger}'
  # The snapshot is the tenant's own, and names the other's content.
  k apply --namespace guest --filename - <<<"{apiVersion: snapshot.storage.k8s.io/v1, kind: VolumeSnapshot,
    metadata: {name: private}, spec: {source: {volumeSnapshotContentName: $content}}}"
  claims by-snapshot 'dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: private}'
  declares Volume ledger '{size: 1Gi, deletionPolicy: Delete}'
  within 60 is Bound field pvc/ledger .status.phase --namespace guest
  [ "$(field pvc/ledger .spec.volumeName --namespace guest)" != "$volume" ]
  for kind in by-clone by-snapshot; do
    within 30 says ProvisioningFailed tenant get events --field-selector "involvedObject.name=$kind"
  done
  is "Pending Pending Pending" tenant get pvc by-name by-clone by-snapshot --output 'jsonpath={.items[*].status.phase}'
  k delete namespace guest --timeout 90s
  is true field volumesnapshot/private .status.readyToUse
  k delete volumesnapshot private --timeout 60s
}

# This cluster's network enforces no policy, so only the API server judges them.
policies_are_valid() {
  helm_system template cuttle "$scratch"/dist/cuttle-*.tgz --show-only templates/network-policy.yaml \
    --set 'networkPolicy.enabled=true,networkPolicy.clusterFrom[0].ipBlock.cidr=10.200.0.0/24' \
    --set 'networkPolicy.metricsFrom[0].ipBlock.cidr=10.200.0.0/24' |
    k apply --dry-run=server --filename - | grep -c ^networkpolicy
}

check "a tenant gets no other namespace's volume or snapshot, and its namespace can be deleted" undisturbed tenant_is_confined
check "the API server accepts the chart's NetworkPolicies" is 2 policies_are_valid
