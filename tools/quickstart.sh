#!/bin/sh
# Installs what is missing, builds cremafs, and mounts it: on your directories, or as a demo.
set -eu

usage() {
    cat <<'END'
Usage: tools/quickstart.sh [BACKING MOUNTPOINT [-o OPTION,...]]
With two directories, mounts a cached view of BACKING at MOUNTPOINT.
With none, compares fio on a slow sample directory with fio on a cached view of it.
The build goes to $CREMA_BUILD_DIR, by default build/ in the checkout.
END
}

source_dir=$(cd "$(dirname "$0")/.." && pwd)
build_dir=${CREMA_BUILD_DIR:-$source_dir/build}

build() {
    echo "Building in $build_dir"
    cmake -S "$source_dir" -B "$build_dir" >/dev/null
    cmake --build "$build_dir" --parallel "$(nproc)" --target "$@" >/dev/null
}

mount_directories() {
    "$source_dir/tools/packages.sh" build
    build cremafs cremactl
    "$build_dir/bin/cremafs" "$@"
    printf '%s is now a cached view of %s\n' "$2" "$1"
    printf "  Stats:   cat '%s/.crema/stats'\n  Unmount: fusermount3 -u '%s'\n" "$2" "$2"
}

# Reads each block of the sample once, in random order, and prints a row of the table.
measure() {
    result=$(fio --name=demo --directory="$2" --filename=sample --readonly --rw=randread --bs=4k \
        --ioengine=psync --output-format=terse --terse-version=3)
    echo "$result" | awk -F';' -v label="$1" \
        '{ printf "%-24s %10d %10.1f %12.1f\n", label, $8, $7 / 1024, $16 }'
}

clean_up() {
    for mount in "$scratch/cached" "$scratch/slow"; do
        fusermount3 -uzq "$mount" || true
    done
    rm -rf --one-file-system "$scratch"
}

demo() {
    "$source_dir/tools/packages.sh" build demo
    build cremafs slowfs

    scratch=$(mktemp -d)
    trap clean_up EXIT
    trap 'exit 130' INT TERM HUP
    mkdir "$scratch/files" "$scratch/slow" "$scratch/cached"
    head -c 4M /dev/urandom >"$scratch/files/sample"
    "$build_dir/bin/slowfs" "$scratch/files" "$scratch/slow" -o latency=2ms
    "$build_dir/bin/cremafs" "$scratch/slow" "$scratch/cached"

    printf '\nRandom 4 KiB reads of a 4 MiB file in a directory that takes 2 ms a call\n\n'
    printf '%-24s %10s %10s %12s\n' '' reads/s MiB/s 'latency, us'
    measure 'bare directory' "$scratch/slow"
    measure 'cremafs, first pass' "$scratch/cached"
    measure 'cremafs, second pass' "$scratch/cached"
    printf '\nFrom .crema/stats in the mount:\n\n'
    grep -E '^(hit_ratio(_estimate)?|hits|misses|backing_read(s|_bytes)|resident_bytes|io_engine) ' \
        "$scratch/cached/.crema/stats"
    printf '\nTo cache a directory of yours: tools/quickstart.sh BACKING MOUNTPOINT\n'
}

if [ $# -eq 0 ]; then
    demo
elif [ "$1" = -h ] || [ "$1" = --help ]; then
    usage
elif [ $# -ge 2 ]; then
    mount_directories "$@"
else
    usage >&2
    exit 2
fi
