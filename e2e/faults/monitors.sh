# shellcheck shell=bash
# Monitors that are wiped, replaced, and all but lost.
# shellcheck disable=SC2154 # The suite has loaded cluster.sh.

quorum_is() { within 60 holds "(.monitors | length) == $1 and all(.monitors[]; .voter and .reachable)"; }

# The monitors can still commit if they notice that an OSD has died.
monitors_still_decide() {
  crash osd.0
  load_verifies
  start osd.0
  recovers
}

wiped_monitor_rejoins() {
  local old
  old=$(cuttle mon list -o json | jq --arg address "$(address mon.1):7400" '.[] | select(.address == $address).id')
  crash mon.1
  rm -r "$home/mon.1"
  start mon.1
  within 60 holds "all(.monitors[]; .id != $old)"
  quorum_is 3
}

monitor_is_replaced_at_a_new_address() {
  crash mon.0
  rm -r "$home/mon.0"
  cuttle mon remove "$(address mon.0):7400"
  start mon.3
  within 20 cuttle mon add "$(address mon.3):7400"
  quorum_is 3
  crash mon.1 # The newcomer is now needed for a quorum.
  monitors_still_decide
  start mon.1
  quorum_is 3
}

single_survivor_recovers() {
  crash mon.1 mon.2 mon.3
  rm -r "$home"/mon.{1,3}
  cuttle mon recover --data "$home/mon.2"
  start mon.2
  quorum_is 1
  # OSDs boot again one by one, so sets shrink for a moment. A code with one parity shard then has none to spare.
  if [[ ${CUTTLE_E2E_ERASURE:-} == *+1 ]]; then recovers; fi
  monitors_still_decide
  configure mon.2 mon.4 mon.5
  start mon.4 mon.5
  quorum_is 3
  cold_data_is_intact
}

part_monitors() {
  step "a wiped monitor rejoins under a new id" wiped_monitor_rejoins
  step "a monitor is replaced by one at a new address" monitor_is_replaced_at_a_new_address
  step "the cluster recovers from a single surviving monitor" single_survivor_recovers
}
