# shellcheck shell=bash disable=SC2016 # Pods' shells and jq expand what is in single quotes.
# What the parts of the suite `operations` share: the cluster's conditions, and a pod that keeps a ledger.
#
# Invariant: a part begins and ends with three healthy nodes and the pod ledger-0 writing.

# shellcheck source=../lib/kubernetes.sh
source "$(dirname "${BASH_SOURCE[0]}")/../lib/kubernetes.sh"

# Appends numbered records of 4 KiB, and logs each number once it is synced. Any I/O error ends it.
readonly LEDGER='trap exit TERM; touch /data/ledger; n=$(($(stat -c %s /data/ledger) / 4096)); echo $n
  while :; do
    n=$((n + 1))
    printf "%-4095s\n" "$n $NODE" | dd of=/data/ledger bs=4096 seek=$((n - 1)) iflag=fullblock conv=notrunc,fsync status=none
    echo $n; sleep 0.3
  done'

set_spec() { k patch storagecluster cuttle --type merge --patch "spec: $1"; }
cluster_json() { k get storagecluster cuttle --output json | jq -r "$@"; }
condition() {
  cluster_json --arg type "$1" '.metadata.generation as $now | .status.conditions[]?
    | select(.type == $type and .observedGeneration == $now) | "\(.status) \(.reason): \(.message)"'
}
is_clean() { admin status --wait-clean 5s; }
healthy() { within 180 says ^True condition Ready && within 120 is_clean; }
node_of() { field "pod/$1" .spec.nodeName; }
operator_node() { system get pods --selector app.kubernetes.io/component=operator --output 'jsonpath={.items[0].spec.nodeName}'; }
other_nodes() { printf '%s\n' "${nodes[@]}" | grep -vxF "$1"; }
osd_pod() { cluster_json --arg node "$1" '.status.osds[] | select(.node == $node).name + "-0"'; }
osd_list() { admin osd list --output json | jq -r "$1"; }
drain() { k drain "$1" --ignore-daemonsets --delete-emptydir-data --timeout "${2:-120s}"; }

# ledger_start NAME [NODE]: a StatefulSet that writes to the claim NAME, on that node if it can.
ledger_start() {
  jq -n --arg name "$1" --arg node "${2:-${nodes[0]}}" --arg script "$LEDGER" '{
    apiVersion: "apps/v1", kind: "StatefulSet", metadata: {name: $name},
    spec: {selector: {matchLabels: {app: $name}}, template: {metadata: {labels: {app: $name}}, spec: {
      terminationGracePeriodSeconds: 5,
      affinity: {nodeAffinity: {preferredDuringSchedulingIgnoredDuringExecution: [{weight: 100,
        preference: {matchExpressions: [{key: "kubernetes.io/hostname", operator: "In", values: [$node]}]}}]}},
      containers: [{name: "main", image: "busybox", imagePullPolicy: "IfNotPresent", command: ["sh", "-ec", $script],
        env: [{name: "NODE", valueFrom: {fieldRef: {fieldPath: "spec.nodeName"}}}],
        volumeMounts: [{name: "data", mountPath: "/data"}]}],
      volumes: [{name: "data", persistentVolumeClaim: {claimName: $name}}]}}}}' | apply
  k rollout status "statefulset/$1" --timeout 120s
  intact "$1"
}

# start_sharing NODE: a second ledger, on a shared filesystem.
start_sharing() {
  claim shared cuttle-fs Filesystem '.accessModes = ["ReadWriteMany"]'
  ledger_start shared "$1"
}

ledger_stop() { k delete statefulset "$1" --cascade=foreground --timeout 60s; }
acknowledged() { k logs "$1-0" --tail 1 | grep -x '[0-9]*'; }
has_passed() { [ "$(acknowledged "$1")" -gt "$2" ]; }
life_of() { field "pod/$1-0" '.metadata.uid} {.status.containerStatuses[0].restartCount'; }

# intact NAME: it goes on writing, and every record that it logged is read back from the cluster.
intact() {
  local count
  within 120 acknowledged "$1"
  count=$(acknowledged "$1")
  within 90 has_passed "$1" $((count + 2))
  is "$count" k exec "$1-0" -- sh -c "dd if=/data/ledger bs=4096 count=$count iflag=direct status=none | awk '\$1 == NR { n++ } END { print n + 0 }'"
}

# resumed NAME COUNT: a later pod found at least the COUNT records that an earlier one logged.
resumed() {
  intact "$1"
  [ "$(k logs "$1-0" | sed -n 1p)" -ge "$2" ] || fail "the ledger $1 lost acknowledged records: it had $2"
}

# undisturbed COMMAND...: the ledger's pod sees no error meanwhile, and loses nothing.
undisturbed() {
  local before
  before=$(life_of ledger)
  "$@"
  intact ledger
  is "$before" life_of ledger
}

# kill_operator: with SIGKILL. Its pod goes too, or the kubelet would wait longer before each restart.
kill_operator() {
  local pod node id
  read -r pod node id < <(system get pods --selector app.kubernetes.io/component=operator --output json |
    jq -r '.items[] | select(.status.containerStatuses[0].state.running) | "\(.metadata.name) \(.spec.nodeName) \(.status.containerStatuses[0].containerID)"') &&
    cluster on "$node" ctr -n k8s.io tasks kill --signal KILL "${id#*//}" &&
    system delete pod "$pod" --force
}

# amid_kills COMMAND...: the operator is killed six times meanwhile, each at a random moment of its first seconds.
amid_kills() {
  local killer
  for _ in $(seq 6); do
    sleep "$((RANDOM % 3)).$((RANDOM % 10))"
    within 60 kill_operator
  done &
  killer=$!
  "$@"
  wait "$killer"
}

create_cluster() { k apply --filename "$repository/examples/cluster.yaml"; }

install_and_write() {
  release_load
  release_install
  create_cluster
  claim ledger cuttle
  healthy
  ledger_start ledger
}

# join NODE: boots a spare node, which takes no daemon until it has the image.
join() {
  if k get "node/$1"; then return; fi
  apply <<<"{apiVersion: v1, kind: Node, metadata: {name: $1}, spec: {unschedulable: true, taints: [{key: joining, effect: NoExecute}]}}"
  cluster start "$1"
  for archive in "$CACHE/busybox.tar" "$scratch"/dist/cuttle-*-image-*.tar; do
    cluster on "$1" ctr -n k8s.io images import --local - <"$archive"
  done
  # The part `upgrade` leaves the cluster on this name.
  cluster on "$1" sh -c 'ctr -n k8s.io images tag "$(ctr -n k8s.io images list -q | grep library/cuttle:)" docker.io/library/cuttle:next'
  k wait --for condition=Ready --timeout 60s "node/$1"
  k uncordon "$1"
  k taint node "$1" joining-
}

# forget_cluster: deletes Cuttle, its keys and its data, so that a new cluster can be made.
forget_cluster() {
  local node
  ledger_stop ledger
  k delete pvc --all
  within 60 absent volumeattachments
  within 60 is 0 count_volumes
  k delete storagecluster/cuttle --cascade=foreground
  k delete pools --all
  system delete secret cuttle-keys
  for node in $(k get nodes --output 'jsonpath={.items[*].metadata.name}'); do cluster on "$node" rm -rf /var/lib/cuttle; done
}
count_volumes() { k get pv --output json | jq '[.items[] | select(.spec.csi)] | length'; }

voters() { admin mon list --output json | jq -r '"\(map(select(.voter and .reachable)) | length)/\(length)"'; }

scale_to() {
  set_spec "{monitors: {count: $1}}"
  within 120 is "$1/$1" cluster_json .status.monitorsReady
  within 60 is "$1/$1" voters
  healthy
}

# osds_on NODE...: the cluster has one OSD on each of these nodes, and on no other.
osds_on() {
  local IFS=,
  set_spec "{osds: [{name: main, nodes: [$*], hostDirectory: {path: /var/lib/cuttle, size: 10Gi}}]}"
}
