#!/bin/sh
# The one list of the packages that cremafs needs, by purpose. Installs those that are missing.
set -eu

usage() {
    echo "Usage: tools/packages.sh [--list] build|package|demo|test|lint|ci|bench|fuzz|guest..." >&2
    exit 2
}

# The names are those of Debian 12.
packages_for() {
    case $1 in
    build) echo gcc libc6-dev make cmake pkgconf fuse3 libfuse3-dev liburing-dev libxxhash-dev \
        libmount-dev libsystemd-dev libmemcached-dev libsodium-dev libarchive-dev zlib1g-dev \
        libncurses-dev libjansson-dev ;;
    package) echo dpkg-dev file ;;
    demo) echo fio ;;
    test) echo check python3-pytest fio acl attr git rsync sshfs openssh-sftp-server \
        rclone s3fs mergerfs sqlite3 strace xz-utils zstd tmux memcached systemd man-db \
        bash-completion e2fsprogs promtool liblzma-dev libzstd-dev ;;
    lint) echo clang-format clang-tidy shellcheck flake8 mypy lintian ;;
    ci) echo ccache ;;
    fuzz) echo clang libclang-rt-dev ;;
    guest) echo qemu-system-x86 mmdebstrap e2fsprogs kmod cpio xz-utils ;;
    bench) echo python3 fio rclone mergerfs bindfs memcached sshfs openssh-sftp-server git ;;
    *) usage ;;
    esac
}

is_installed() {
    [ "$(dpkg-query --show --showformat='${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "There is no sudo here: install these packages as root, then try again." >&2
        exit 1
    fi
}

install_packages() {
    echo "Installing with apt-get: $*"
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 \
        install --no-install-recommends "$@" </dev/null >/dev/null
}

# Debian 12 has promtool only in the package of the Prometheus server, which would be started.
install_promtool() (
    if apt-cache show promtool 2>/dev/null | grep -q '^Package: promtool'; then
        install_packages promtool
        return
    fi
    echo "Installing /usr/local/bin/promtool, out of the package prometheus"
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    cd "$scratch"
    apt-get -qq -o APT::Sandbox::User="$(id -un)" download prometheus
    dpkg-deb --fsys-tarfile prometheus_*.deb | tar -x ./usr/bin/promtool
    as_root install usr/bin/promtool /usr/local/bin/
)

# Debian has no S3 server. Without one, the tests on buckets are skipped.
install_s3_server() {
    prefix=${XDG_CACHE_HOME:-$HOME/.cache}/cremafs/conda
    if [ -x "$prefix/bin/minio" ] || command -v minio >/dev/null; then
        return
    fi
    if ! command -v micromamba >/dev/null; then
        echo "There is neither minio nor micromamba to install it: tests on S3 will be skipped."
        return
    fi
    echo "Installing conda-forge's minio-server in $prefix"
    micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge \
        minio-server </dev/null >/dev/null || echo "That failed: tests on S3 will be skipped."
}

list_only=false
if [ "${1-}" = --list ]; then
    list_only=true
    shift
fi
[ $# -gt 0 ] || usage

wanted=
for purpose; do
    wanted="$wanted $(packages_for "$purpose")"
done
wanted=$(echo "$wanted" | xargs -n 1 | sort -u | xargs)

if $list_only; then
    echo "$wanted"
    exit
fi
case " $* " in
*" test "*) install_s3_server ;;
esac
if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu, so nothing is installed. You need your system's"
    echo "equivalents of: $wanted"
    exit
fi

set --
lacks_promtool=false
for package in $wanted; do
    if [ "$package" = promtool ]; then
        command -v promtool >/dev/null || lacks_promtool=true
    elif ! is_installed "$package"; then
        set -- "$@" "$package"
    fi
done
[ $# -gt 0 ] || $lacks_promtool || exit 0

# One unreachable source fails the update, though the others may have all that is needed.
as_root apt-get -qq update || true
[ $# -eq 0 ] || install_packages "$@"
if $lacks_promtool; then
    install_promtool
fi
