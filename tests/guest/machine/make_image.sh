#!/bin/sh
# make_image.sh FOLDER PACKAGE...
# Makes FOLDER/disk, a Debian 12 without a kernel. Nothing of it is started on this machine.
set -eu

folder=$1
shift
root=$folder/root

# The mirrors that this machine uses.
# shellcheck disable=SC2016
apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' 'Origin: Debian' | sort -u |
    mmdebstrap --quiet --variant=apt --include="$*" bookworm "$root" -

chroot "$root" useradd --create-home --uid 1000 alice
chroot "$root" useradd --create-home --uid 1001 bob
mke2fs -q -t ext4 -E lazy_itable_init=0 -d "$root" "$folder/disk" 12G >/dev/null
rm -rf --one-file-system "$root"
