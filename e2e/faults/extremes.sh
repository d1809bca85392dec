# shellcheck shell=bash
# A full cluster, and one that has lost data. Both are small `cuttle dev` clusters.
# shellcheck disable=SC2154 # The suite has loaded cluster.sh.

put_piece() { timeout 60 cuttle object put default "$1" "$scratch/piece"; }

# Sets $pieces to the number that were acknowledged.
fill_until_refused() {
  local refusal
  head -c 8M /dev/urandom >"$scratch/piece"
  dev_start --osd-size 512Mi
  cuttle volume import "$scratch/piece" kept
  cuttle volume import "$scratch/piece" discarded
  for ((pieces = 0; pieces < 250; pieces++)); do
    refusal=$(put_piece "piece-$pieces" 2>&1) || break
  done
  grep -qi 'full' <<<"$refusal" || fail "after $pieces pieces: $refusal"
  [ "$pieces" -ge 32 ] || fail "only $pieces pieces of 8 MiB fit into 512 MiB"
  within 20 holds 'any(.warnings[]; .code | test("Full"))'
  holds 'all(.osds[]; .up and (.out | not))'
}

full_cluster_restarts_and_reads() {
  local piece
  dev_crash
  dev_start
  wait_clean
  for ((piece = 0; piece < pieces; piece++)); do
    cuttle object get default "piece-$piece" - | cmp - "$scratch/piece"
  done
  cuttle volume export kept - | cmp - "$scratch/piece"
  refuses full put_piece one-more
}

full_cluster_frees_space() {
  local piece
  spawn serve cuttle volume serve discarded --socket "$scratch/discarded.sock"
  within 30 test -S "$scratch/discarded.sock"
  timeout 60 fio --name=discard --ioengine=nbd --uri="nbd+unix:///?socket=$scratch/discarded.sock" --rw=trim --bs=1M
  stop "$spawned"
  cuttle volume export discarded - | cmp - <(head -c 8M /dev/zero)
  for ((piece = 0; piece < pieces / 2; piece++)); do cuttle object delete default "piece-$piece"; done
  within 30 put_piece again
  cuttle object get default again - | cmp - "$scratch/piece"
  within 20 holds '.health == "ok"'
  dev_stop
}

part_full() {
  dev_dir=$scratch/full
  step "a cluster fills up, warns, and refuses new data" fill_until_refused
  step "at 100% it survives a crash, and reads everything" full_cluster_restarts_and_reads
  step "it discards and deletes, and then takes writes again" full_cluster_frees_space
}

osd_lost_names_the_harm() {
  dev_start --no-restart
  cuttle pool create fragile --replicas 1
  head -c 64M /dev/urandom >"$scratch/image"
  cuttle volume import "$scratch/image" exposed --pool fragile
  cuttle volume import "$scratch/image" safe
  refuses 'is up' cuttle osd lost 1
  daemon_kill osd.1
  rm "$dev_dir/osd.1/block"
  within 20 holds '.pgs.stale > 0 and .health == "error"'
  equal '["exposed"]' "$(cuttle osd lost 1 -o json | jq -c .volumes)"
  within 30 holds '.pgs.active == .pgs.total'
  cuttle volume export safe - | cmp - "$scratch/image"
  cuttle volume import "$scratch/image" new --pool fragile
  cuttle volume export new - | cmp - "$scratch/image"
  dev_stop
}

part_lost() {
  dev_dir=$scratch/lost
  step "osd lost revives PGs with no copy left, and names only the volumes harmed" osd_lost_names_the_harm
}
