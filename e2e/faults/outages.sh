# shellcheck shell=bash
# Faults that pass: kills, freezes and partitions. No copy may differ from the others afterwards.
# shellcheck disable=SC2154 # The suite has loaded cluster.sh.

monitor_addresses=10.77.0.10-10.77.0.99
osd_addresses=10.77.0.100-10.77.0.200

osd_is_killed() {
  crash osd.0
  load_verifies
  is_down osd.0
  start osd.0
  recovers
}

osd_is_killed_while_another_catches_up() {
  crash osd.1
  load_verifies
  start osd.1
  sleep 0.3
  crash osd.2
  sleep 1
  start osd.2
  recovers
}

osd_is_frozen() {
  signal STOP osd.3
  load_verifies
  is_down osd.3
  signal CONT osd.3
  recovers
}

# osd_is_cut_off HOW OSD ADDRESSES: the load must go on meanwhile, and no other OSD may be blamed.
osd_is_cut_off() {
  local others="[.osds[] | select(.id != ${2#osd.}) | {up, boot}]" before
  before=$(cuttle status -o json | jq -c "$others")
  "$@"
  sleep 4
  load_verifies
  holds "$others == $before"
  reconnect "$2"
  recovers
}

two_osds_cannot_reach_each_other() {
  sever osd.2 "$(address osd.3)"
  load_verifies
  reconnect osd.2
  recovers
}

pgs_with_nothing_to_spare_rebuild_and_resume() {
  local victims=(osd.3 osd.4)
  cuttle settings set --down-out 2s
  crash "${victims[@]:0:spare}"
  load_verifies
  cuttle settings set --down-out 5m
  start "${victims[@]:0:spare}"
  within 60 holds 'all(.osds[]; .up and (.out | not))'
  recovers
}

leader_and_an_osd_are_killed() {
  local leader
  leader=$(leader)
  crash "$leader" osd.1
  load_verifies
  start "$leader" osd.1
  recovers
}

leader_is_cut_off_as_an_osd_dies() {
  local leader
  leader=$(leader)
  sever "$leader" "$monitor_addresses"
  crash osd.0
  load_verifies
  reconnect "$leader"
  start osd.0
  recovers
}

io_goes_on_without_monitors() {
  crash mon.{0..2}
  sleep 4
  load_verifies
  start mon.{0..2}
  recovers
}

everything_is_killed() {
  local everything=("${!pids[@]}")
  crash "${everything[@]}"
  start "${everything[@]}"
  recovers
}

# Reads see only primaries. A deep scrub compares the other copies with them.
copies_are_alike() {
  cuttle pool scrub default --wait
  equal 0 "$(repairs)"
  cold_data_is_intact
}

part_outages() {
  step "an OSD is killed" osd_is_killed
  step "an OSD is killed while another catches up" osd_is_killed_while_another_catches_up
  step "an OSD is frozen" osd_is_frozen
  step "an OSD is cut off" osd_is_cut_off sever osd.4 10.77.0.0/24
  step "an OSD is cut off from all but its clients" osd_is_cut_off sever osd.0 "$monitor_addresses, $osd_addresses"
  step "an OSD hears the monitors but no other OSD" osd_is_cut_off deafen osd.1 "$osd_addresses"
  step "two OSDs cannot reach each other" two_osds_cannot_reach_each_other
  step "with as many OSDs gone as the pool survives, PGs rebuild and resume" pgs_with_nothing_to_spare_rebuild_and_resume
  step "the monitors' leader and an OSD are killed together" leader_and_an_osd_are_killed
  step "the leader is cut off from the other monitors as an OSD dies" leader_is_cut_off_as_an_osd_dies
  step "I/O goes on while all monitors are dead" io_goes_on_without_monitors
  step "every daemon is killed at once" everything_is_killed
  step "after all that, a deep scrub finds the copies alike" copies_are_alike
}
