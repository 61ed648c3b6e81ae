#!/bin/bash
# boot-host.sh STAGE CHECKOUT NAME DOMAIN ADDRESS DNS LAYER...: sets a host up, then signals its processes on request.
set -euo pipefail
[ $$ = 1 ] || { echo "$0 runs only as the first process of new namespaces" >&2; exit 2; }
. "$(dirname "$0")/overlay.sh"
stage=$1 checkout=$2 name=$3 domain=$4 address=$5 dns=$6
shift 6
umask 022

top=$stage/hosts/$name
mount -n --mkdir -t tmpfs -o mode=755 lab "$top"
overlay "$top" "$@"
for folder in /run /home; do mount -n -t tmpfs -o mode=755 lab "$folder"; done
for folder in /tmp /dev/shm; do mount -n -t tmpfs -o mode=1777 lab "$folder"; done
mkdir /run/sshd /run/lock
mount -n --mkdir --bind "$stage/shared" /opt/shared
mount -n --mkdir --bind "$stage/node" /opt/node
mkdir -p /usr/local/bin
ln -sf /opt/node/bin/{node,npm} /usr/local/bin
mount -n --mkdir --rbind "$stage/project" /opt/sidbridge
[ -e "$checkout/package.json" ] || mount -n --mkdir --bind "$stage/checkout" "$checkout"

# Whatever domain the machine itself belongs to, a new host knows nothing of it.
rm -rf /etc/{resolv.conf,hosts,hostname,nsswitch.conf,krb5.conf,krb5.keytab,samba/smb.conf,sssd/sssd.conf,sidbridge} \
  /var/lib/{sidbridge,samba/private/*,samba/*.tdb}
echo "$name" | tee /etc/hostname >/proc/sys/kernel/hostname
printf '%s\n' "search $domain" "nameserver $dns" >/etc/resolv.conf
printf '%s\n' "127.0.0.1 localhost" "$address $name.$domain $name" >/etc/hosts
printf '%-16s%s\n' passwd: files group: files shadow: files gshadow: files hosts: 'files dns' networks: files \
  protocols: files services: files >/etc/nsswitch.conf

echo ready
while read -r signal; do
  # From the first process of a namespace, -1 reaches every other process in it, and none outside.
  kill -s "$signal" -1 2>/dev/null || true
  echo sent
done
