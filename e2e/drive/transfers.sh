# shellcheck shell=bash
# `cuttle drive` with large files and trees, while it or the daemons are killed.
# shellcheck source=../lib/dev.sh

large_mib=${CUTTLE_LARGE_MIB:-1024}

on_second() { CUTTLE_WEB_URL=$CUTTLE_WEB_URL_1 CUTTLE_DRIVE_ADDR=$CUTTLE_DRIVE_ADDR_1 "$@"; }
digest() { sha256sum | cut -d ' ' -f 1; }

# has_read PID MIB: a process has read so much from files. It must still be at work.
has_read() { [ "$(sed -n 's/^rchar: //p' "/proc/$1/io")" -ge $(($2 << 20)) ]; }

# pause_after PID MIB: stops a process there, so that what follows strikes it in the middle.
pause_after() {
  local deadline=$((SECONDS + 300))
  until has_read "$1" "$2"; do
    alive "$1" && [ "$SECONDS" -lt "$deadline" ] || fail "the transfer did not get to $2 MiB"
    sleep 0.01
  done
  kill -STOP "$1"
}

leader() { cuttle mon list -o json | jq -er 'map(.leader) | index(true)'; }

upload_outlives_kills() {
  local daemon pid victim share=1
  cuttle drive put large /large &
  pid=$!
  defer stop_if_born "$pid" "$(birth "$pid")"
  for daemon in gateway.0 "mon.$(leader)" osd.1 mds.0 auth.0; do
    pause_after "$pid" $((share++ * large_mib / 8))
    equal '[]' "$(on_second cuttle drive ls -o json | jq -c 'map(select(.name == "large"))')"
    victim=$(daemon_pid "$daemon")
    kill -CONT "$pid"
    stop "$victim" KILL
    within 30 daemon_runs "$daemon"
  done
  wait "$pid"
  equal "$(cat large.sum)" "$(on_second cuttle drive get /large - | digest)"
}

upload_resumes_elsewhere() {
  local pid
  head -c $((large_mib << 18)) large >quarter
  cuttle drive put quarter /quarter &
  pid=$!
  defer stop_if_born "$pid" "$(birth "$pid")"
  pause_after "$pid" $((large_mib * 3 / 16))
  stop "$pid" KILL
  refuses "there is no" cuttle drive get /quarter -
  on_second cuttle drive put quarter /quarter -o json | jq -e '.resumed_bytes > 0 and .resumed_bytes < .bytes'
  cuttle drive get /quarter - | cmp - quarter
}

has_part() { [ -n "$(find fetched -name '*.part' -size +8M)" ]; }

download_resumes() {
  local pid
  mkdir fetched
  cuttle drive get /large fetched &
  pid=$!
  defer stop_if_born "$pid" "$(birth "$pid")"
  within 60 has_part
  stop "$pid" KILL
  [ ! -e fetched/large ] || fail "a part of the file has its name"
  on_second cuttle drive get /large fetched -o json | jq -e '.resumed_bytes > 0'
  cmp large fetched/large
  equal large "$(ls -A fetched)"
}

drive_used() {
  local token
  token=$(jq -n '{username: env.CUTTLE_USER, password: env.CUTTLE_PASSWORD}' |
    curl -fsS --noproxy '*' --json @- "$CUTTLE_WEB_URL_1/api/user/login" | jq -r .token)
  curl -fsS --noproxy '*' -H "Authorization: Bearer $token" "$CUTTLE_WEB_URL_1/api/user/quota" | jq -e .used
}

has_files() { [ "$(on_second cuttle drive search . --in /tree -o json | jq length)" -gt 20 ]; }

tree_outlives_a_kill() {
  local before pid
  mkdir tree
  git -C "$repository" archive HEAD services | tar -xC tree
  before=$(drive_used)
  CUTTLE_DRIVE_ADDR=$CUTTLE_DRIVE_ADDR,$CUTTLE_DRIVE_ADDR_1 cuttle drive put tree /tree &
  pid=$!
  defer stop_if_born "$pid" "$(birth "$pid")"
  within 60 has_files
  daemon_restart gateway.0
  wait "$pid"
  on_second cuttle drive get /tree tree.copy
  diff -r tree tree.copy
  cuttle drive put tree /tree -o json | jq -e '.files == 0'
  equal $((before + $(find tree -type f -exec cat {} + | wc -c))) "$(drive_used)"
}

all_outlives_a_crash() {
  cuttle drive put - /last <<<"the last word"
  dev_crash
  dev_start
  equal "the last word" "$(cuttle drive get /last -)"
  cuttle drive get /quarter - | cmp - quarter
  cuttle drive rm /large /quarter /tree /last
  cuttle drive rm --bin --all
  equal 0 "$(drive_used)"
}

part_transfers() {
  head -c $((large_mib << 20)) /dev/urandom | tee large | digest >large.sum
  check "an upload has the right hash after a gateway, a monitor, an OSD, the MDS and auth are killed" upload_outlives_kills
  check "an upload whose client was killed goes on at another gateway" upload_resumes_elsewhere
  check "so does a download" download_resumes
  check "a tree arrives whole, and is counted right, though its gateway is killed" tree_outlives_a_kill
  step "what was acknowledged is there after all daemons are killed" all_outlives_a_crash
  rm -rf large quarter fetched
}
