#!/bin/busybox sh
# shellcheck shell=dash disable=SC2154
# The only process of the virtual machine in `e2e/run iscsi-kernel`. The kernel's command line sets $target,
# $port and $secret. It talks to the suite by lines on the console.
set -ex
trap 'echo "guest: ended with $?"; poweroff -f' EXIT
/bin/busybox --install -s /bin
export PATH=/usr/sbin:/usr/bin:/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
while read -r module; do insmod "$module"; done </modules
ip link set lo up
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0

echo InitiatorName=iqn.2026-01.test:guest >/etc/iscsi/initiatorname.iscsi
cat >/etc/iscsi/iscsid.conf <<END
node.session.auth.authmethod = CHAP
node.session.auth.username = guest
node.session.auth.password = $secret
node.session.auth.username_in = target
node.session.auth.password_in = $secret-of-the-target
node.conn[0].iscsi.HeaderDigest = CRC32C
node.conn[0].iscsi.DataDigest = CRC32C
END
iscsid --foreground &
iscsiadm --mode node --targetname "$target" --portal "10.0.2.2:$port" --op new
sleep 2
iscsiadm --mode node --login
until [ -b /dev/sda ]; do sleep 1; done

/usr/sbin/mke2fs -t ext4 -O has_journal,extent -q /dev/sda
mount -t ext4 /dev/sda /mnt
dd if=/dev/urandom of=/sample bs=1M count=2
count=0
# Goes on until the suite has restarted the gateway, and for some files more.
until [ -n "${last:-}" ] && [ "$count" -ge "$last" ]; do
  count=$((count + 1))
  dd if=/sample of="/mnt/$count" bs=1M conv=fsync
  echo "guest: wrote $count"
  if [ -z "${last:-}" ] && dmesg | grep -q 'detected conn error'; then last=$((count + 3)); fi
  [ "$count" -lt 200 ]
done
umount /mnt
echo 3 >/proc/sys/vm/drop_caches
mount -t ext4 /dev/sda /mnt
for file in $(seq "$count"); do cmp /sample "/mnt/$file"; done
fstrim /mnt
umount /mnt
iscsiadm --mode node --logout
