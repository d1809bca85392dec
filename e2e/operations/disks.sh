# shellcheck shell=bash disable=SC2154
# OSDs come with a node, leave with the spec, and are rebuilt on a replaced disk.

osd_of() { cluster_json --arg node "$1" ".status.osds[] | select(.node == \$node).$2"; }
holds_data() { [ "$(osd_list ".[] | select(.id == $(osd_of "$1" id)).pgs")" -gt 0 ]; }

removal_is_refused() {
  osds_on "${nodes[0]}" "${nodes[1]}"
  within 30 says "^False CannotRemove: .*needs 3 of the level host, and 2 would be left" condition Ready
  is 0 osd_list 'map(select(.out)) | length'
  set_spec '{osds: [{name: main, hostDirectory: {path: /var/lib/cuttle, size: 10Gi}}]}'
  healthy
}

node_is_added() {
  join "${SPARE_NODES[0]}"
  within 120 is 4/4 cluster_json .status.osdsUp
  within 60 holds_data "${SPARE_NODES[0]}"
  healthy
}

osd_leaves() {
  osds_on "${nodes[@]}"
  within 120 is 3/3 cluster_json .status.osdsUp
  is 3 osd_list length
  healthy
}

has_new_store() { [ "$(osd_of "$1" store)" != "$2" ]; }

disk_is_replaced() {
  local store
  store=$(osd_of "${nodes[1]}" store)
  cluster on "${nodes[1]}" rm /var/lib/cuttle/osd/block
  system delete pod "$(osd_pod "${nodes[1]}")"
  within 60 has_new_store "${nodes[1]}" "$store"
  within 120 is 3 osd_list length
  healthy
  holds_data "${nodes[1]}"
}

check "an OSD whose data has nowhere to go is not removed, and the status says why" undisturbed removal_is_refused
check "a new node gets an OSD, and a share of the data" undisturbed node_is_added
check "an OSD that leaves the spec is drained, and then stopped" undisturbed osd_leaves
check "a replaced disk is rebuilt, and the old one forgotten" undisturbed disk_is_replaced
