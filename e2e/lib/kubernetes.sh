# shellcheck shell=bash
# What suites on Kubernetes share: a cluster with the release installed, and pods that write and verify.
#
# Invariant: the cluster of e2e/kube is taken down however the suite ends, after its state has been
# saved among the logs. No other cluster is touched unless `cluster_adopt` is called.

# shellcheck source=suite.sh
source "$(dirname "${BASH_SOURCE[0]}")/suite.sh"
# shellcheck source=../kube/settings
source "$repository/e2e/kube/settings"

readonly SYSTEM=cuttle-system
# More checks at once leave the pods so little of two cores that the monitors lose their quorum.
readonly MEANWHILE_MAX=5
cluster_prefix=() load_image=() nodes=() others=()

cluster() { "$repository/e2e/kube/cluster" "$1" "$scratch/cluster" "${@:2}" {report}>&-; }
k() { "${cluster_prefix[@]}" kubectl "$@"; }
system() { k --namespace "$SYSTEM" "$@"; }
helm_system() { "${cluster_prefix[@]}" helm --namespace "$SYSTEM" "$@"; }
admin() { system exec deploy/cuttle-operator -- cuttle "$@"; }
apply() { k apply --filename -; }
field() { k get "$1" --output "jsonpath={$2}" "${@:3}"; }
is() { equal "$1" "$("${@:2}")"; }
says() { "${@:2}" | tee /dev/stderr | { grep -Eci -- "$1" >/dev/null; }; }
absent() { is "" k get --ignore-not-found --output name "$@"; }

# meanwhile NAME COMMAND...: a check that runs beside those that follow, until `rejoin`. Most of a
# check's time is spent waiting for the kubelet.
meanwhile() {
  local log=$scratch/log/meanwhile.${#others[@]}.log
  (
    set +e
    # Checks start in order, each when fewer than the limit of those before it are left.
    while (($(unfinished "${others[@]%% *}") >= MEANWHILE_MAX)); do sleep 1; done
    began=$SECONDS
    (set -e; "${@:2}") >"$log" 2>&1
    echo "$? $((SECONDS - began))" >"$log.end"
  ) &
  others+=("$! $1")
}

unfinished() { for pid; do birth "$pid"; done | wc -l; }

rejoin() {
  local index log status seconds
  for index in "${!others[@]}"; do
    log=$scratch/log/meanwhile.$index.log
    wait "${others[index]%% *}"
    read -r status seconds <"$log.end"
    record "$status" "${others[index]#* }" "$log" "$seconds"
  done
  others=()
}

# reason OBJECT: prints why it is or is not Ready, if that is about its current spec.
reason() {
  k get "$@" --output json | jq -r '.metadata.generation as $now | .status.conditions[]?
    | select(.type == "Ready" and .observedGeneration == $now) | "\(.status) \(.reason): \(.message)"'
}

ready() { for object in "$@"; do within 120 says ^True reason "$object"; done; }

cluster_start() {
  "$repository/e2e/kube/install"
  defer cluster down
  cluster_prefix=(cluster run) load_image=(cluster load)
  cluster up
  cluster_found
}

# cluster_adopt LOAD...: uses the cluster of KUBECONFIG. `LOAD... ARCHIVE` gives its nodes an image.
cluster_adopt() {
  load_image=("$@")
  cluster_found
}

cluster_found() {
  defer save_state last
  read -ra nodes <<<"$(k get nodes --output json | jq -r '[.items[] | select(.spec.taints == null).metadata.name] | join(" ")')"
  equal "3 untainted nodes" "${#nodes[@]} untainted nodes"
}

release_build() { "$repository/release" "$scratch/dist"; }
release_load() { "${load_image[@]}" "$scratch"/dist/cuttle-*-image-*.tar; }
release_install() {
  helm_system upgrade --install --create-namespace --wait --timeout 2m cuttle "$scratch"/dist/cuttle-*.tgz "$@"
}

# save_state NAME: writes what explains a failure into the logs.
save_state() {
  local folder=$scratch/log/$1 pod
  mkdir -p "$folder"
  k get cuttle,pods,pvc,pv,volumeattachments --all-namespaces --output wide >"$folder/objects.log" 2>&1
  k get cuttle --all-namespaces --output yaml >"$folder/resources.log" 2>&1
  k get events --all-namespaces --sort-by .metadata.creationTimestamp >"$folder/events.log" 2>&1
  for pod in $(system get pods --output name); do system logs "$pod" --all-containers >"$folder/${pod#*/}.log" 2>&1; done
  cp -r "$scratch"/cluster/node-*/log/kubelet.log --backup=numbered "$folder" 2>/dev/null
  true
}

# claim NAME CLASS [MODE [JQ]]: a ReadWriteOnce claim of 1Gi, whose spec is changed by the filter JQ.
claim() {
  jq -n --arg name "$1" --arg class "$2" --arg mode "${3:-Filesystem}" '{
    apiVersion: "v1", kind: "PersistentVolumeClaim", metadata: {name: $name},
    spec: ({storageClassName: $class, volumeMode: $mode, accessModes: ["ReadWriteOnce"],
      resources: {requests: {storage: "1Gi"}}} | '"${4:-.}"')}' | apply
}

# pod NAME NODE CLAIM [JQ]: starts an idle pod with the claim at /data, changed by the filter JQ.
pod() {
  jq -n --arg name "$1" --arg node "$2" --arg claim "$3" '{
    apiVersion: "v1", kind: "Pod", metadata: {name: $name},
    spec: {
      nodeName: $node, restartPolicy: "Never", terminationGracePeriodSeconds: 2,
      containers: [{name: "main", image: "busybox", imagePullPolicy: "IfNotPresent",
        command: ["sh", "-c", "trap exit TERM; sleep infinity & wait"],
        volumeMounts: [{name: "data", mountPath: "/data"}]}],
      volumes: [{name: "data", persistentVolumeClaim: {claimName: $claim}}]}} | '"${4:-.}" | apply
  k wait --for condition=Ready --timeout 90s "pod/$1" || { k describe "pod/$1" | tail; return 1; }
}

inside() { k exec --stdin "$1" -- sh -ec "$2"; }

# writer_start NAME NODE CLAIM: a pod that writes and syncs random files, and logs each one's checksum
# once it is acknowledged. Any I/O error ends it.
writer_start() {
  # shellcheck disable=SC2016 # The pod's shell expands these.
  local script='for n in $(seq 3000); do
      [ ! -e /tmp/stop ] || exit 0
      head -c 131072 /dev/urandom >/tmp/next
      dd if=/tmp/next of=/data/$n conv=fsync status=none
      echo "$(sha256sum </tmp/next | cut -c-64)  /data/$n"
      sleep 0.05
    done; exit 1'
  pod "$@" ".spec.containers[0].command = [\"sh\", \"-ec\", $(jq -Rs . <<<"$script")]"
  writer_advances "$1"
}

written() { k logs "$1" | wc -l; }
has_written() { [ "$(written "$1")" -ge "$2" ] || fail "$(field "pod/$1" .status.phase): $(k logs --tail 2 "$1")"; }
writer_advances() { within 60 has_written "$1" $(($(written "$1") + 20)); }

# writer_stop NAME: it must end without an error. Its checksums go to $scratch/NAME.sums.
writer_stop() {
  k exec "$1" -- touch /tmp/stop || true
  within 30 is Succeeded field "pod/$1" .status.phase
  k logs "$1" >"$scratch/$1.sums"
  k delete pod "$1"
}

# verify POD WRITER: the pod reads back every file that the writer logged.
verify() { equal "$(wc -l <"$scratch/$2.sums")" "$(inside "$1" 'sha256sum -c' <"$scratch/$2.sums" | grep -c ': OK$')"; }

# loop_device NAME SIZE: sets $device to a loop device that goes once the suite and the cluster let go.
loop_device() {
  truncate --size "$2" "$scratch/$1.img"
  device=$(losetup --find --show "$scratch/$1.img")
  # shellcheck disable=SC2016 # The holder's shell expands it.
  spawn "hold-$1" sh -c 'exec sleep infinity <"$1"' sh "$device"
  within 5 is "$device" readlink "/proc/$spawned/fd/0"
  losetup --detach "$device"
}

# local_volume NAME NODE MODE PATH: a PersistentVolume of the class `local`.
local_volume() {
  apply <<YAML
---
{apiVersion: storage.k8s.io/v1, kind: StorageClass, metadata: {name: local},
  provisioner: kubernetes.io/no-provisioner, volumeBindingMode: WaitForFirstConsumer}
---
{apiVersion: v1, kind: PersistentVolume, metadata: {name: $1}, spec: {storageClassName: local,
  capacity: {storage: 2Gi}, accessModes: [ReadWriteOnce], volumeMode: $3, local: {path: $4},
  persistentVolumeReclaimPolicy: Delete, nodeAffinity: {required: {nodeSelectorTerms: [
    {matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [$2]}]}]}}}}
YAML
}
