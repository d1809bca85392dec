# shellcheck shell=bash disable=SC2154
# The previous release is installed and written to, and then upgraded to this one.

readonly PREVIOUS=99c0b7d

# Once, from the history. Its speed does not matter, so it is not optimised.
previous_build() {
  local work=$CACHE/releases/build
  previous=$CACHE/releases/$PREVIOUS
  [ ! -f "$previous/SHA256SUMS" ] || return 0
  mkdir -p "$work"
  git -C "$repository" archive "$PREVIOUS" | tar -C "$work" -x
  cargo build --locked --manifest-path "$work/Cargo.toml" --target-dir "$work/target" --package cuttle --package cuttle-operator
  CUTTLE_BIN=$work/target/debug "$work/release" "$previous"
  rm -r "$work"
  # That took the name of this release's image.
  release_build
}

# They drop the fields that they do not know.
old_monitors_are_noticed() {
  local folder=$scratch/previous
  mkdir "$folder"
  tar -C "$folder" -xf "$previous"/cuttle-*-linux-*.tar.gz cuttle
  spawn previous "$folder/cuttle" dev --dir "$folder/dev" --free-ports --mds 0 --gateways 0
  within 60 test -e "$folder/dev/env"
  # shellcheck source=/dev/null
  source "$folder/dev/env"
  refuses "has replicas, since the monitors are too old" cuttle pool create coded --erasure 2+1
  refuses "is not compressed, since the monitors are too old" cuttle pool update default --compression lz4
  cuttle pool create plain --compression none
  stop "$spawned"
}

previous_install() {
  local node image
  image=docker.io/library/cuttle:$(helm_system show chart "$previous"/cuttle-*.tgz | sed -n 's/^appVersion: //p')
  cluster load "$previous"/cuttle-*-image-*.tar
  for node in "${nodes[@]}"; do cluster on "$node" ctr -n k8s.io images tag "$image" docker.io/library/cuttle:previous; done
  release_load
  helm_system install --create-namespace --wait --timeout 2m cuttle "$previous"/cuttle-*.tgz --set image.tag=previous
  create_cluster
  claim ledger cuttle
  healthy
  ledger_start ledger
  start_sharing "${nodes[1]}"
  admin snapshot create "$(field pvc/ledger .spec.volumeName)@old"
}

old_pods() { system get pods --output json | jq -r '[.items[].spec.containers[0] | select(.image == "cuttle:previous").name] | unique | join(" ")'; }

# A taint halts the roll at the last monitor, which keeps both releases running together.
releases_work_together() {
  refuses "unknown field|not declared" apply <<<"$PACKED"
  k taint node "${nodes[2]}" hold=:NoSchedule
  release_install --reset-values
  within 120 says "^False Halted" condition UpToDate
  apply <<<"$PACKED"
  within 30 says "^False Upgrading" reason pool/packed
  refuses "wait until every monitor and OSD is upgraded" admin pool create by-hand --compression lz4
  intact ledger
  intact shared
  k taint node "${nodes[2]}" hold-
}
readonly PACKED='{apiVersion: storage.cuttle.dev/v1alpha1, kind: Pool, metadata: {name: packed}, spec: {compression: lz4}}'

upgrade_finishes() {
  local sharer snapshot
  sharer=$(life_of shared) snapshot=$(field pvc/ledger .spec.volumeName)@old
  within 240 is keeper old_pods
  healthy
  ready pool/packed
  intact shared
  is "$sharer" life_of shared
  is 0 field pod/shared-0 '.status.containerStatuses[0].restartCount'
  admin snapshot delete "$snapshot"
  k delete pool packed
}

step "the previous release builds" previous_build
check "a new command line says what the old monitors left undone" old_monitors_are_noticed
step "it is installed, and pods write to a volume and a filesystem" previous_install
check "both releases serve together, and a new format waits" undisturbed releases_work_together
check "the upgrade ends with no mount broken, and the new format is then used" undisturbed upgrade_finishes
step "the shared filesystem is released" ledger_stop shared
