#!/bin/sh
# make_kernel.sh FOLDER METAPACKAGE INIT_SCRIPT_TEXT
# Unpacks Debian's kernel without installing it, as FOLDER/vmlinuz and FOLDER/modules, and makes
# FOLDER/initrd.
set -eu

cd "$1"
PATH=$PATH:/usr/sbin:/sbin

package=$(apt-cache depends "$2" | sed -n 's/.*Depends: \(linux-image-.*\)/\1/p')
apt-get -qq -o APT::Sandbox::User="$(id -un)" download "${package:?apt does not know $2}" \
    busybox-static
for archive in ./*.deb; do
    dpkg-deb --extract "$archive" unpacked
done
[ -d unpacked/lib/modules ] || ln -s usr/lib unpacked/lib
release=$(ls unpacked/lib/modules)
depmod --basedir unpacked "$release"

# The modules that reach the disks and the other modules, numbered in the order of loading.
mkdir -p initramfs/bin initramfs/modules
modprobe --dirname unpacked --set-version "$release" --show-depends --all \
    virtio_pci virtio_blk crc32c_generic ext4 9pnet_virtio 9p |
    awk '$1 == "insmod" && !listed[$2]++ { print 100 + NR, $2 }' |
    while read -r number module; do
        xz --decompress --stdout --force "$module" >"initramfs/modules/$number.ko"
    done
cp unpacked/bin/busybox initramfs/bin/
printf '%s\n' "$3" >initramfs/init
chmod +x initramfs/init
(cd initramfs && find . | cpio --quiet --create --format=newc) >initrd

mv "unpacked/boot/vmlinuz-$release" vmlinuz
mv unpacked/lib/modules modules
rm -rf ./*.deb unpacked initramfs
