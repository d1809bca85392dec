# shellcheck shell=bash
# Starts the script that sources this again, in a network and mount namespace of its own.
if [ "${CUTTLE_FAULTS_PID:-}" != $$ ]; then CUTTLE_FAULTS_PID=$$ exec unshare --net --mount "$0" "$@"; fi
mkdir -p /run/netns
mount -t tmpfs netns /run/netns
ip link set lo up
