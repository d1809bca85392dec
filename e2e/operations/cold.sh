# shellcheck shell=bash disable=SC2154
# Every node loses power under writes, and the cluster comes back by itself with new pod addresses.

osd_addresses() { system get pods --selector app.kubernetes.io/component=osd --output json | jq -r '.items[].status.podIP'; }
has_restarted() { [ "$(life_of ledger)" != "$1" ] && [ "$(field pod/ledger-0 '.status.containerStatuses[0].ready')" = true ]; }

cold_start() {
  local count life node
  osd_addresses >"$scratch/addresses"
  life=$(life_of ledger) count=$(acknowledged ledger)
  for node in "${nodes[@]}"; do cluster stop "$node"; done
  for node in "${nodes[@]}"; do cluster start "$node"; done
  within 240 has_restarted "$life"
  healthy
  resumed ledger "$count"
  equal 0 "$(osd_addresses | grep -cxFf "$scratch/addresses" || true)"
}

check "after a power cut of all nodes, the pod writes again and has all its data" cold_start
