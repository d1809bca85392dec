# shellcheck shell=bash
# OSDs that join and leave under load.
# shellcheck disable=SC2154 # The suite has loaded cluster.sh.

pgs_split_as_osds_join() {
  local before
  before=$(cuttle status -o json | jq .pgs.total)
  start osd.{5..9}
  within 90 holds ".pgs.total > $before"
  crash osd.0 # In the middle of splits and backfill.
  start osd.0
  recovers
  within 60 holds 'all(.osds[]; .pgs > 0)'
  cold_data_is_intact
}

out_drains_and_in_refills() {
  cuttle osd out 1
  within 60 holds '.osds[1].pgs == 0'
  recovers
  cuttle osd in 1
  within 60 holds '.osds[1].pgs > 0'
  recovers
}

# osds_are_removed OSD...: all at once, and their disks are then destroyed.
osds_are_removed() {
  local name
  for name; do cuttle osd out "${name#osd.}"; done
  for name; do
    cuttle osd remove "${name#osd.}"
    stop "${pids[$name]}" KILL # It may have stopped by itself on learning this.
    unset "pids[$name]"
    rm "$home/$name"
  done
  recovers
  cold_data_is_intact
}

last_copies_are_not_removed() {
  holds "(.osds | length) == $width"
  refuses 'nowhere|no other|add an OSD' cuttle osd remove 0
  holds '.osds[0].out | not'
  start "${surplus[@]:0:5-width}"
  recovers
}

part_growth() {
  mapfile -t surplus < <(seq -f osd.%g "$width" 9)
  step "new OSDs get their share, and PGs split" pgs_split_as_osds_join
  step "osd out drains an OSD, and osd in refills it" out_drains_and_in_refills
  step "osd remove drains ${#surplus[@]} of 10 OSDs" osds_are_removed "${surplus[@]}"
  step "osd remove refuses what would lose a copy" last_copies_are_not_removed
}
