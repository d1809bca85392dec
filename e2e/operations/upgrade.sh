# shellcheck shell=bash disable=SC2016,SC2154
# `helm upgrade` rolls the daemons in order, a bad image halts it, and `helm rollback` recovers.

# The image `next` is the release under another name. In `broken`, only the operator runs.
make_images() {
  local image container
  image=$(field deployment/cuttle-operator '.spec.template.spec.containers[0].image' --namespace "$SYSTEM")
  for node in "${nodes[@]}"; do
    cluster on "$node" ctr -n k8s.io images tag "docker.io/library/$image" docker.io/library/cuttle:next
  done
  printf '#!/bin/sh\necho "error: this image is broken" >&2\nexit 1\n' >"$scratch/broken"
  container=$(buildah from --pull-never "docker.io/library/$image")
  defer buildah rm "$container"
  buildah copy --chmod 755 "$container" "$scratch/broken" /usr/local/bin/cuttle
  buildah commit --quiet "$container" "docker-archive:$scratch/broken.tar:docker.io/library/cuttle:broken"
  cluster load "$scratch/broken.tar"
}

# rolled: the pods of every daemon but the keeper, oldest first.
rolled() {
  system get pods --output json | jq '[.items[] | select(.metadata.deletionTimestamp == null) | {
    kind: .metadata.labels["app.kubernetes.io/component"], image: .spec.containers[0].image,
    born: .metadata.creationTimestamp, started: .status.containerStatuses[0].state.running.startedAt}
    | select(.kind != "keeper" and .kind != "operator")] | sort_by(.born)' | jq -r "$1"
}
pods_with() { rolled "map(select(.image == \"cuttle:$1\").kind) | join(\" \")"; }

bad_image_halts() {
  release_install --set image.tag=broken
  within 90 says "^False Halted: .*cuttle-mon-0.*helm rollback.*this image is broken" condition UpToDate
  intact ledger
  is mon pods_with broken
  helm_system rollback cuttle --wait --timeout 2m
  within 120 is "" pods_with broken
  healthy
}

absent_image_halts() {
  release_install --set image.tag=absent,image.pullPolicy=Never --wait=hookOnly
  within 60 says "^False Halted: .*cuttle-operator.*cuttle:absent" condition UpToDate
  is "" pods_with absent
  helm_system rollback cuttle --wait --timeout 2m
  healthy
}

upgrade_in_order() {
  local sharer
  sharer=$(life_of shared)
  release_install --set image.tag=next
  within 90 says "mon mon" pods_with next
  system delete pod --selector app.kubernetes.io/component=operator
  within 240 is cuttle:next rolled 'map(.image) | unique[]'
  healthy
  says "^mon mon mon osd osd osd( (mds|csi-node)){5}$" pods_with next
  is true rolled '. as $pods | all(range(1; 7); $pods[.].born >= $pods[. - 1].started)'
  intact shared
  is "$sharer" life_of shared
}

step "the nodes get two more images" make_images
step "another pod writes to a shared filesystem" start_sharing "${nodes[1]}"
check "an image whose daemons fail halts at one monitor, and a rollback recovers" undisturbed bad_image_halts
check "an image that is absent reaches no daemon, and the status says so" undisturbed absent_image_halts
check "an upgrade rolls monitors, OSDs and the rest in turn, across a restart of the operator" undisturbed upgrade_in_order
step "the shared filesystem is released" ledger_stop shared
