#!/bin/bash
# boot-network.sh STAGE CHECKOUT NODE-PREFIX: holds a lab's network, and the memory where its hosts keep their files.
set -euo pipefail
[ $$ = 1 ] || { echo "$0 runs only as the first process of new namespaces" >&2; exit 2; }
stage=$1 checkout=$2 node=$3
umask 022

ip link set lo up
mount -n -t tmpfs -o mode=755 lab "$stage"
mkdir "$stage"/{checkout,node,project}
mkdir -m 1777 "$stage/shared"
mount -n --bind -o ro "$checkout" "$stage/checkout"
mount -n --bind -o ro "$node" "$stage/node"

# The checkout's parts, one by one, so that the mode of its folder and of those above does not keep users out.
for part in "$checkout"/*; do
  if [ -d "$part" ]; then
    mount -n --mkdir --bind -o ro "$part" "$stage/project/${part##*/}"
  elif [[ $part == *.json ]]; then
    install -m 644 "$part" "$stage/project"
  fi
done

echo ready
read -r || true
