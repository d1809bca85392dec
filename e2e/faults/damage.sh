# shellcheck shell=bash
# Faults of the disk: overwritten bytes, an old image, a wiped disk, a disk lost for good.
# shellcheck disable=SC2154 # The suite has loaded cluster.sh.

rot() { python3 "$faults/rot.py" "$@"; }

# marked TEXT: makes a file in which every block spells TEXT, and prints its name.
marked() {
  rot make "$1" >"$home/$1"
  echo "$home/$1"
}

# copy_of OBJECT N: prints the OSD with the object's Nth copy, 0 being the primary.
copy_of() {
  cuttle object locate default "$1" -o json | jq -er "\"osd.\\(([.primary] + (.members - [.primary]))[$2])\""
}

overwrite() { [ "$(rot overwrite "$1" "$home/$2")" -gt 0 ] || fail "$2 does not hold $1"; }

read_gets_another_copy() {
  cuttle object put default read-rot "$(marked read-rot-marker)"
  overwrite read-rot-marker "$(copy_of read-rot 0)"
  cuttle object get default read-rot - | cmp - "$home/read-rot-marker"
  [ -z "$erasure" ] || cuttle pool scrub default --wait # No read sees parity, if that is what the primary has.
}

# Each copy in turn is damaged, so the object lives only if every scrub has repaired it.
scrub_repairs_every_copy() {
  local copy before
  cuttle object put default scrub-rot "$(marked scrub-rot-marker)"
  for ((copy = width - 1; copy >= 0; copy--)); do
    before=$(repairs)
    overwrite scrub-rot-marker "$(copy_of scrub-rot "$copy")"
    cuttle pool scrub default --wait
    [ "$(repairs)" -gt "$before" ] || fail "the scrub did not repair copy $copy"
  done
  cuttle object get default scrub-rot - | cmp - "$home/scrub-rot-marker"
}

read_without_a_good_copy_fails() {
  cuttle volume import "$(marked doomed-marker)" doomed
  # A few blocks of parity are all zeroes, by chance.
  [ "$(rot overwrite doomed-marker "$home"/osd.?)" -ge $((256 * width / (width - spare) - (width - spare > 1 ? 8 : 0))) ]
  refuses 'doomed' cuttle volume export doomed "$home/doomed.out"
  within 20 holds '.health == "error" and any(.damaged[]; .volume == "doomed")'
  load_verifies
  cuttle volume delete doomed --now
  within 60 holds '.pgs.inconsistent == 0'
}

old_image_is_not_trusted() {
  crash osd.1
  cp --sparse=always "$home/osd.1" "$home/image"
  start osd.1
  recovers
  crash osd.1
  mv "$home/image" "$home/osd.1"
  start osd.1
  recovers
}

wiped_disk_is_refilled() {
  crash osd.2
  rm "$home/osd.2"
  start osd.2
  recovers
  holds '.osds[2].pgs > 0'
}

lost_osd_goes_out_after_maintenance() {
  cuttle maintenance start --for 10m
  cuttle settings set --down-out 1s
  crash osd.4
  rm "$home/osd.4"
  within 20 is_down osd.4
  sleep 3
  holds '.osds[4].out | not'
  cuttle maintenance stop
  within 20 holds '.osds[4].out'
  cuttle settings set --down-out 5m
  recovers
  cold_data_is_intact
  cuttle osd remove 4
  holds '(.osds | length) == 4'
  start osd.4
  recovers
}

part_damage() {
  step "a read of overwritten bytes gets another copy" read_gets_another_copy
  step "scrub repairs overwritten bytes in each copy in turn" scrub_repairs_every_copy
  step "with no good copy a read fails, and names the volume" read_without_a_good_copy_fails
  step "a store restored from an old image is not trusted" old_image_is_not_trusted
  step "a wiped disk is refilled" wiped_disk_is_refilled
  step "an OSD lost for good goes out once maintenance ends, and is rebuilt" lost_osd_goes_out_after_maintenance
}
