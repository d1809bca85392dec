# shellcheck shell=bash
# Work that repeats in the background while a suite breaks things. It keeps its files in the current
# folder, and needs suite.sh. Progress is counted in rounds, so that nothing depends on speed.

# repeat NAME COMMAND...: runs `COMMAND... ROUND` again and again, until it fails or `finish_loads`.
repeat() {
  echo 0 >"$1.rounds"
  spawn "$1" repeat_rounds "$@"
  echo "${spawned:?}" >"$1.load"
}

repeat_rounds() {
  local round=0
  until [ -e finish ]; do
    round=$((round + 1))
    "${@:2}" "$round"
    echo "$round" >"$1.next"
    mv "$1.next" "$1.rounds"
  done
  touch "$1.finished"
}

load_failed() { fail "$1 failed: $(tail -n 15 "log/$1.log")"; }
passed_round() { [ "$(cat "$1.rounds")" -gt "$2" ] || gone "$(cat "$1.load")"; }

# loads_advance NAME...: waits until each has ended the round that it is in.
loads_advance() {
  local load
  local -A rounds
  for load in "$@"; do rounds[$load]=$(cat "$load.rounds"); done
  for load in "$@"; do
    within 120 passed_round "$load" "${rounds[$load]}"
    alive "$(cat "$load.load")" || load_failed "$load"
  done
}

# finish_loads NAME...
finish_loads() {
  local load
  touch finish
  for load in "$@"; do
    within 120 gone "$(cat "$load.load")"
    [ -e "$load.finished" ] || load_failed "$load"
  done
}
