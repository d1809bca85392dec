# shellcheck shell=bash
# What every suite sources: a scratch folder, named checks, and cleanup of its own processes.
#
# Invariant: however a suite ends, it undoes what it deferred, prints `N passed, N failed`, and exits
# with 0 only if it ran to its end, checked something, and nothing failed.
#
# The scratch folder is under $CUTTLE_SCRATCH (default /var/tmp, since stores need a real disk). After
# a failure its small files, the logs among them, are kept.
set -Eeuo pipefail

# shellcheck disable=SC2034 # For the suites.
repository=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
scratch=$(mktemp -d "${CUTTLE_SCRATCH:-/var/tmp}/cuttle-${0##*/}.XXXXXX")
mkdir "$scratch/log"
: >"$scratch/deferred"
passed=0 failed=0 current_step="" current_step_log=""
exec {report}>&1

say() { echo "      $*" >&"$report"; }

# fail MESSAGE: ends the current check, or the suite if there is none.
fail() {
  echo "$*" >&2
  exit 1
}

# defer COMMAND...: runs COMMAND when the suite ends, the last deferred first. Works inside a check.
defer() { echo "${*@Q}" >>"$scratch/deferred"; }

record() {
  local status=$1 name=$2 log=$3 seconds=$4
  if [ "$status" = 0 ]; then
    passed=$((passed + 1))
    echo "ok    $name (${seconds}s)"
  else
    failed=$((failed + 1))
    echo "FAIL  $name (${seconds}s)"
    tail -n 25 "$log" | sed 's/^/      /'
  fi >&"$report"
}

# check NAME COMMAND...: runs COMMAND in a subshell with `set -e`, shows its output only if it fails,
# and goes on either way. Never call it as a condition: that would turn `set -e` off.
check() {
  local name=$1 log=$scratch/log/check.$((passed + failed + 1)).log began=$SECONDS status
  shift
  set +e
  (set -e; "$@") >"$log" 2>&1
  status=$?
  set -e
  record "$status" "$name" "$log" $((SECONDS - began))
}

# step NAME COMMAND...: a check that later ones build on. It keeps the variables that COMMAND sets,
# and its failure ends the suite.
step() {
  current_step=$1 current_step_log=$scratch/log/check.$((passed + failed + 1)).log step_began=$SECONDS
  shift
  "$@" >"$current_step_log" 2>&1
  record 0 "$current_step" "$current_step_log" $((SECONDS - step_began))
  current_step=""
}

# equal EXPECTED ACTUAL
equal() { [ "$1" = "$2" ] || fail "expected '$1', found '$2'"; }

# refuses PATTERN COMMAND...: COMMAND must fail, with output that matches the extended regex PATTERN.
refuses() {
  local pattern=$1 output
  shift
  if output=$("$@" 2>&1); then fail "'$*' succeeded: $output"; fi
  grep -Eiq -- "$pattern" <<<"$output" || fail "'$*' failed without saying /$pattern/: $output"
}

# within SECONDS COMMAND...: polls until COMMAND, a single condition, holds.
within() {
  local limit=$1 deadline=$((SECONDS + $1)) output
  shift
  until output=$("$@" 2>&1); do
    [ "$SECONDS" -le "$deadline" ] || fail "'$*' did not hold within ${limit}s: $output"
    sleep 0.2
  done
}

# birth PID: prints when a live process started, which tells it from a later one with its pid.
birth() {
  local stat fields
  { read -r stat <"/proc/$1/stat"; } 2>/dev/null || return 1
  read -ra fields <<<"${stat##*) }"
  # A killed process shows as a zombie while its other threads still hold its files.
  [ "${fields[0]}" != Z ] || [ "${fields[17]}" -gt 1 ] || return 1
  echo "${fields[19]}"
}

alive() { birth "$1" >/dev/null; }
gone() { ! alive "$1"; }

# spawn NAME COMMAND...: starts COMMAND, logging to $scratch/log/NAME.log, and sets $spawned to its
# pid. It is stopped when the suite ends.
spawn() {
  local name=$1
  shift
  "$@" >>"$scratch/log/$name.log" 2>&1 {report}>&- &
  spawned=$!
  defer stop_if_born "$spawned" "$(birth "$spawned" || true)"
}

# stop PID [SIGNAL]: signals a process (TERM unless told) and waits for it. One that is still there
# after 20 s is killed, and that is a failure.
stop() {
  local pid=$1 deadline=$((SECONDS + 20))
  kill "-${2:-TERM}" "$pid" 2>/dev/null || return 0
  kill -CONT "$pid" 2>/dev/null || true
  while alive "$pid"; do
    if [ "$SECONDS" -gt "$deadline" ]; then
      echo "process $pid ignored SIG${2:-TERM} for 20s" >&2
      kill -KILL "$pid"
      return 1
    fi
    sleep 0.05
  done
}

stop_if_born() { if [ -n "$2" ] && [ "$(birth "$1")" = "$2" ]; then stop "$1"; fi; }

finish() {
  local status=$? command
  set +e
  trap '' INT TERM
  exec >&"$report"
  if [ -n "$current_step" ]; then
    record 1 "$current_step" "$current_step_log" $((SECONDS - step_began))
  elif [ "$status" != 0 ] || [ $((passed + failed)) = 0 ]; then
    record 1 "the suite runs to its end" /dev/null "$SECONDS"
  fi
  while read -ru 9 command; do
    (eval "$command") 9<&-
  done 9< <(tac "$scratch/deferred") >"$scratch/log/cleanup.log" 2>&1
  if [ "$failed" = 0 ]; then
    rm -rf --one-file-system "$scratch"
  else
    find "$scratch" -xdev -type f -size +32M ! -name '*.log' -delete
    echo "Logs are in $scratch"
  fi
  echo "$passed passed, $failed failed"
  exit $((failed > 0))
}
trap finish EXIT
trap '[[ $- != *e* ]] || echo "${BASH_SOURCE[0]##*/}:$LINENO: failed: $BASH_COMMAND" >&2' ERR
trap 'exit 130' INT TERM
