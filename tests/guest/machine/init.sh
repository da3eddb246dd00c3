#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process. Lays this run's files over the disk, and hands over to systemd.
set -e

/bin/busybox --install -s /bin
mkdir -p /dev /disk
mount -t devtmpfs devtmpfs /dev
for module in /modules/*.ko; do
    insmod "$module" || true # some need a CPU feature, and have a plain twin
done
mount -t ext4 /dev/vda /disk
tar -x -f /dev/vdb -C /disk

mkdir -p /disk/usr/lib/modules
mount -t 9p -o trans=virtio,msize=262144,ro modules /disk/usr/lib/modules
if [ -d /disk/share ]; then
    mount -t 9p -o trans=virtio,msize=262144,cache=mmap share /disk/share
fi
exec switch_root /disk /sbin/init
