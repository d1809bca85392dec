# shellcheck shell=bash
# Drives one `cuttle dev` cluster in the scratch folder. Daemons go by name: mon.0, osd.2.
# shellcheck source=suite.sh
source "$(dirname "${BASH_SOURCE[0]}")/suite.sh"

dev_dir=$scratch/dev
# The code of the pool `default`, or nothing for replicas.
erasure=${CUTTLE_E2E_ERASURE:-}

# dev_start [FLAGS...]: starts the cluster, or starts it again, and loads its `env`.
dev_start() {
  rm -f "$dev_dir/env" # Left behind by dev_crash.
  spawn dev cuttle dev --dir "$dev_dir" --free-ports ${erasure:+--erasure "$erasure"} "$@"
  echo "$spawned" >"$scratch/dev.pid"
  within 60 dev_serves_or_ended
  [ -e "$dev_dir/env" ] || fail "cuttle dev ended: $(tail -n 5 "$scratch/log/dev.log")"
  # shellcheck source=/dev/null
  source "$dev_dir/env"
}

dev_serves_or_ended() { [ -e "$dev_dir/env" ] || gone "$(dev_pid)"; }
dev_pid() { cat "$scratch/dev.pid"; }
dev_stop() { stop "$(dev_pid)"; }

# dev_crash: kills every process of the cluster at once.
dev_crash() {
  local pid pids
  mapfile -t pids < <(dev_pid && cat "$dev_dir"/run/*.pid)
  kill -KILL "${pids[@]}" 2>/dev/null || true # A child may already have died with its parent.
  for pid in "${pids[@]}"; do within 20 gone "$pid"; done
}

daemon_pid() { cat "$dev_dir/run/$1.pid"; }

# daemon_kill NAME [SIGNAL]: ends a daemon, with KILL unless told.
daemon_kill() { stop "$(daemon_pid "$1")" "${2:-KILL}"; }

daemon_runs() { alive "$(daemon_pid "$1")"; }

# daemon_restart NAME [SIGNAL]: ends a daemon, and waits until `cuttle dev` has started it again.
daemon_restart() {
  daemon_kill "$@"
  within 30 daemon_runs "$1"
}

# wait_clean [SECONDS]: waits until every PG has all its copies where they belong.
wait_clean() { cuttle status --wait-clean "${1:-60}s"; }
