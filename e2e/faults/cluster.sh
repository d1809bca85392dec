# shellcheck shell=bash
# A cluster whose every daemon has a network namespace of its own, and the faults that can strike it.
#
# The suite itself runs in a private network and mount namespace, which holds the bridge and the
# clients. So no packet, rule or name reaches the rest of the machine.
# shellcheck source=../lib/dev.sh
source "$(dirname "${BASH_SOURCE[0]}")/../lib/dev.sh"

faults=$(dirname "${BASH_SOURCE[0]}")
home=$scratch/cluster
client_address=10.77.0.1
declare -A pids=()
# The members of a PG, and how many of them may be lost.
# shellcheck disable=SC2034 # For the parts.
if [ -n "$erasure" ]; then width=$((erasure)) spare=${erasure#*+}; else width=3 spare=2; fi
[ "$width" -le 4 ] || fail "five OSDs have no room to rebuild $erasure; use 2+1, 2+2 or 3+1"

address() {
  case $1 in
    mon.*) echo "10.77.0.$((10 + ${1#mon.}))" ;;
    osd.*) echo "10.77.0.$((100 + ${1#osd.}))" ;;
  esac
}

plug_in() {
  ip netns add "$1"
  ip link add "$1" type veth peer name eth0 netns "$1"
  ip link set "$1" master bridge0 up
  ip -n "$1" address add "$(address "$1")/24" dev eth0
  ip -n "$1" link set eth0 up
  ip -n "$1" link set lo up
}

# start DAEMON...
start() {
  local name flags
  for name; do
    [ -e "/run/netns/$name" ] || plug_in "$name"
    case $name in
      mon.*) flags=(--data "$home/$name" --advertise "$(address "$name"):7400") ;;
      osd.*) flags=(--store "$home/$name" --size 1Gi --id "${name#osd.}" --advertise "$(address "$name")"
        --location "host=host-${name#osd.}") ;;
    esac
    spawn "$name" ip netns exec "$name" \
      cuttle --config "$home/${name%.*}/config.yaml" daemon "${name%.*}" "${flags[@]}"
    disown "$spawned" # Or the shell would announce each kill.
    pids[$name]=$spawned
  done
}

# signal SIGNAL DAEMON...: fails if one of them has died by itself.
signal() {
  local signal=$1 name targets=()
  shift
  echo "$(date -u +%T.%3N) $signal $*"
  for name; do targets+=("${pids[$name]}"); done
  kill "-$signal" "${targets[@]}"
}

# crash DAEMON...
crash() {
  local name
  signal KILL "$@"
  for name; do
    within 20 gone "${pids[$name]}"
    unset "pids[$name]"
  done
}

# deafen DAEMON ADDRESSES: drops what it receives from ADDRESSES, an element list of nftables.
deafen() {
  echo "$(date -u +%T.%3N) $1 hears nothing from $2"
  ip netns exec "$1" nft "table ip cut { chain input { type filter hook input priority 0; ip saddr { $2 } drop; }; }"
}

# sever DAEMON ADDRESSES: also drops what it sends to them.
sever() {
  deafen "$@"
  ip netns exec "$1" nft "table ip cut { chain output { type filter hook output priority 0; ip daddr { $2 } drop; }; }"
}

reconnect() { ip netns exec "$1" nft delete table ip cut; }

# configure MONITOR...: writes the configurations of all roles, naming these monitors.
configure() {
  local name role addresses=()
  for name; do addresses+=(--monitors "$(address "$name"):7400"); done
  for role in mon osd admin; do
    rm -rf "${home:?}/$role"
    cuttle certificate issue "$home/$role" --role "$role" --authority "$home/authority" "${addresses[@]}"
  done
}

# holds FILTER: whether a jq filter is true of the cluster's status.
holds() {
  local status
  status=$(cuttle status -o json) || return
  jq -e "$1" <<<"$status" >/dev/null || { cuttle status && return 1; }
}

# From the logs, since the count in the status starts again with each new primary.
repairs() { awk '/ repaired | a copy differs / { count++ } END { print count + 0 }' "$scratch"/log/osd.*.log; }

is_down() { holds ".osds[] | select(.id == ${1#osd.}) | .up | not"; }

leader() {
  local host
  host=$(cuttle mon list -o json | jq -er '.[] | select(.leader) | .address | split(":")[0] | split(".")[3]')
  echo "mon.$((host - 10))"
}

# load_verifies: the load goes on, and has read back every block since now.
load_verifies() {
  local goal=$(($(cat "$home/sweeps") + 2)) deadline=$((SECONDS + 60))
  until [ "$(cat "$home/sweeps")" -ge "$goal" ]; do
    alive "$load" || fail "the load failed: $(tail -n 4 "$scratch/log/load.log")"
    [ "$SECONDS" -le "$deadline" ] || fail "the load is stalled: $(cuttle status 2>&1)"
    sleep 0.1
  done
}

# recovers: no daemon has died by itself, all are up, the cluster is clean, and no data is wrong.
recovers() {
  local name osds=0
  for name in "${!pids[@]}"; do
    alive "${pids[$name]}" || fail "$name died: $(tail -n 5 "$scratch/log/$name.log")"
    if [[ $name == osd.* ]]; then osds=$((osds + 1)); fi
  done
  within 90 holds "([.osds[] | select(.up)] | length) == $osds"
  wait_clean 90 || fail "$(cuttle status)"
  load_verifies
}

cold_data_is_intact() { cuttle volume export cold - | cmp - "$home/cold.img"; }

cluster_start() {
  mkdir "$home"
  ip link add bridge0 type bridge
  ip address add "$client_address/24" dev bridge0
  ip link set bridge0 up
  cuttle certificate authority "$home/authority"
  configure mon.{0..2}
  export CUTTLE_CONFIG=$home/admin/config.yaml
  start mon.{0..2} osd.{0..4}
  within 60 holds '[.osds[] | select(.up)] | length == 5'
  cuttle pool create default ${erasure:+--erasure "$erasure"}
  wait_clean
  load_start
}

load_start() {
  # Written once, so that only recovery can keep it alive.
  head -c 64M /dev/urandom >"$home/cold.img"
  cuttle volume import "$home/cold.img" cold
  cuttle volume create hot --size 1Gi
  spawn serve cuttle volume serve hot --socket "$home/hot.sock"
  server=$spawned
  within 30 test -S "$home/hot.sock"
  spawn load python3 "$faults/load.py" "$home/hot.sock" "$home/sweeps"
  load=$spawned
  within 30 test -e "$home/sweeps"
  load_verifies
}

cluster_stop() {
  local name
  recovers
  cold_data_is_intact
  stop "$load"
  stop "$server"
  for name in $(printf '%s\n' "${!pids[@]}" | sort -r); do stop "${pids[$name]}"; done
}
