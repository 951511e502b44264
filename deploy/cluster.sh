#!/usr/bin/env bash
# Three servers behind twemproxy, on loopback, until Ctrl-C. Usage: cluster.sh SERVER [FLAGS...]
set -euo pipefail
PATH=$PATH:/usr/sbin
command -v nutcracker >/dev/null || { echo "twemproxy is missing: apt-get install nutcracker" >&2; exit 1; }

state=$(mktemp -d /dev/shm/slabtier-cluster.XXXXXX)
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$state"' EXIT
for port in 11311 11312 11313; do
  "$@" --port "$port" --state-dir "$state/$port" &
  echo "process $!: $* --port $port --state-dir $state/$port"
done
echo "clients connect to 127.0.0.1:11211"
nutcracker --conf-file "$(dirname "$0")/nutcracker.yml" --stats-addr 127.0.0.1 &
wait $!
