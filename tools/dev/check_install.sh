#!/bin/bash
# Clones the last commit, builds it, and installs it twice: with cmake --install, and as a Debian
# package. Each must mount and serve once the clone has gone. It needs root, and changes nothing on
# the machine: each installation goes into an overlay that only its own namespace sees.
set -euo pipefail

overlay() {
    local layers
    for folder; do
        layers=$(mktemp -d -p "$scratch/layers")
        mkdir -m 755 "$layers/upper" "$layers/work"
        mount -t overlay -o "lowerdir=$folder,upperdir=$layers/upper,workdir=$layers/work" \
            overlay "$folder"
    done
}

install_from_clone() {
    cmake --install "$scratch/build" >/dev/null
}

install_from_package() {
    local package depends
    package=$(echo "$scratch"/cremafs_*.deb)
    depends=$(dpkg-deb --field "$package" Depends)
    echo "Depends: $depends"
    [[ ", $depends" == *", fuse3 "* && $depends == *libfuse3-* && $depends == *liburing* ]]
    dpkg --no-triggers --install "$package" >/dev/null
}

try_as_a_new_user() {
    local prefix=$1 program
    for program in cremafs cremactl cremasim; do
        [[ $(command -v "$program") == "$prefix/bin/$program" ]]
        "$program" --version
        [[ $(man --where "$program") == "$prefix"/* ]]
        [[ -f $prefix/share/bash-completion/completions/$program ]]
    done
    systemd-analyze verify cremafs@mnt-slow.service cremafs-metrics@mnt-cached.timer

    cd "$(mktemp -d -p "$scratch")"
    mkdir slow cached
    head -c 1M /dev/urandom >slow/file
    mount -t fuse.cremafs "$PWD/slow" cached \
        -o "size=8M,writer=$prefix/lib/cremafs/journal.so,writer_arg=$PWD/journal"
    cmp slow/file cached/file
    echo new >cached/new
    [[ $(<slow/new) == new ]]
    grep -q '"path":"new"' journal
    cremactl stats --json cached | grep -q '"misses": *256'
    umount cached
}

# Runs in namespaces of its own.
check() {
    mount -t tmpfs tmpfs "$scratch/layers"
    overlay /usr /etc /var/lib/dpkg /var/cache /var/log
    mount -t tmpfs tmpfs /run
    rm -f /usr/{,local/}bin/crema{fs,ctl,sim} # an earlier installation must not answer
    "install_from_$1"
    mount -t tmpfs tmpfs "$scratch/clone"
    mount -t tmpfs tmpfs "$scratch/build"
    try_as_a_new_user "$2"
}

if [[ ${1-} == --inside ]]; then
    scratch=$2
    trap 'echo "Failed: $BASH_COMMAND" >&2' ERR
    set -o errtrace
    check "$3" "$4"
    exit
fi

[[ $EUID -eq 0 ]] || { echo "$0 needs root" >&2; exit 1; }
source_dir=$(cd "$(dirname "$0")/../.." && pwd)
"$source_dir/tools/packages.sh" build package test lint
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
mkdir "$scratch/layers"

git clone --quiet "file://$source_dir" "$scratch/clone"
# Without optimisation, which is most of the time and none of the risk.
cmake -S "$scratch/clone" -B "$scratch/build" -DBUILD_TESTING=OFF -DCMAKE_BUILD_TYPE=None \
    -DCMAKE_RULE_MESSAGES=OFF -DCMAKE_TARGET_MESSAGES=OFF >/dev/null
cmake --build "$scratch/build" --parallel "$(nproc)" >/dev/null
cpack --config "$scratch/build/CPackConfig.cmake" -B "$scratch" >/dev/null
# The project has no licence yet. That is its owner's to choose.
lintian --allow-root --fail-on error --suppress-tags no-copyright-file "$scratch"/cremafs_*.deb

for way in "clone /usr/local" "package /usr"; do
    echo "== From the ${way% *}"
    PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin timeout 120 \
        unshare --mount --pid --kill-child --mount-proc \
        "$source_dir/tools/dev/check_install.sh" --inside "$scratch" "${way% *}" "${way#* }"
done
