# shellcheck shell=bash
# The guest's disk and kernels, made once and kept outside the checkout. For tools/guest.sh.

machine=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${CREMA_GUEST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/cremafs-guest}

# cached KIND SCRIPT ARGUMENT...
# Prints the folder that the script fills. A change to the script or its arguments makes a new one.
cached() (
    kind=$1 maker=$2
    shift 2
    folder=$cache/$kind-$({ cat "$maker" && echo "$@"; } | sha256sum | cut -c-12)
    mkdir -p "$cache"
    exec 9>"$cache/$kind.lock"
    flock 9
    if [ ! -d "$folder" ]; then
        echo "Making $folder" >&2
        find "$cache" -maxdepth 1 -type d -name "$kind-*" \( -mtime +7 -o -name '*.part' \) \
            -exec rm -rf --one-file-system {} +
        mkdir "$folder.part"
        "$maker" "$folder.part" "$@" >&2 || exit
        mv "$folder.part" "$folder"
    fi
    touch "$folder"
    echo "$folder"
)

# It has the build's libraries and the tests' programs. promtool is not a package on Debian 12.
cached_image() {
    local packages=$machine/../../../tools/packages.sh names
    mapfile -t names < <({
        "$packages" --list build | xargs -n 1 | grep -E '^fuse3$|-dev$'
        "$packages" --list test | xargs -n 1 | grep -vx promtool
        xargs -n 1 <"$machine/packages.txt"
    } | sort -u)
    cached image "$machine/make_image.sh" "${names[@]}"
}

cached_kernel() {
    local package=linux-image-$1-amd64
    [ "$1" != 6.1 ] || package=linux-image-amd64
    cached "linux-$1" "$machine/make_kernel.sh" "$package" "$(cat "$machine/init.sh")"
}
