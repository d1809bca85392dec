# shellcheck shell=bash
# A compressed 2+2 pool of a small `cuttle dev` cluster, whatever the other parts run on.
# shellcheck disable=SC2154 # The suite has loaded cluster.sh.

coded_load_starts() {
  mkdir "$home"
  dev_start --osds 6 --mds 0 --gateways 0 --no-restart
  cuttle pool update default --compression lz4
  load_start
}

# fio_verifies [FLAGS...]: on a volume of its own, with writes of all sizes that partly compress.
fio_verifies() {
  timeout 120 fio --name=mixed --ioengine=nbd --uri="nbd+unix:///?socket=$home/mixed.sock" --size=32M --iodepth=16 \
    --rw=randwrite --bsrange=512-1M --buffer_compress_percentage=50 --verify=crc32c --verify_fatal=1 \
    --verify_state_save=0 "$@"
}

coded_pool_serves_without_an_osd() {
  cuttle volume create mixed --size 32Mi
  spawn serve-mixed cuttle volume serve mixed --socket "$home/mixed.sock"
  mixed_server=$spawned
  within 30 test -S "$home/mixed.sock"
  daemon_kill osd.0
  fio_verifies
  load_verifies
}

coded_pool_is_rebuilt() {
  daemon_kill osd.1
  rm "$dev_dir"/osd.{0,1}/block
  cuttle osd out 0
  cuttle osd out 1
  wait_clean 120
  load_verifies
}

coded_pool_survives_a_crash() {
  dev_crash
  dev_start
  wait_clean 120
  load_verifies
  fio_verifies --verify_only
  cold_data_is_intact
  equal 0 "$(cuttle pool scrub default --wait -o json | jq .repairs)"
  stop "$load"
  stop "$server"
  stop "$mixed_server"
  dev_stop
}

# shellcheck disable=SC2034 # dev_start reads the code.
part_erasure() {
  dev_dir=$scratch/erasure home=$scratch/erasure-clients erasure=2+2
  step "a compressed 2+2 pool on 6 OSDs takes the load" coded_load_starts
  step "fio verifies it while an OSD is down" coded_pool_serves_without_an_osd
  step "with two disks destroyed, it is rebuilt on the other four" coded_pool_is_rebuilt
  step "after every daemon is killed at once, its data and parity are intact" coded_pool_survives_a_crash
}
