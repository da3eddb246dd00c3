#!/bin/bash
# Runs tests in an emulated Debian 12 that has its own kernel, systemd, an NFS server and Samba.
set -euo pipefail

usage() {
    cat <<'END'
Usage: tools/guest.sh [OPTION...] [-- PYTEST_ARGUMENT...]  by default the short set, tests/guest
       tools/guest.sh [OPTION...] --script FILE            a bash script instead
       tools/guest.sh [--build DIR] [--kernel K] --full    the full set, by default on both kernels
  --build DIR    a finished build to test. Otherwise $CREMA_BUILD_DIR or build/ is built first
  --kernel K     6.1, the default, or 6.12
  --user         run as a plain user, not as root
  --share DIR    a folder that the guest can read and write as /share, where a script then starts
  --limit TIME   end the guest after this long (default 2h)
Paths for pytest are relative to the checkout. The exit status is 125 if the guest gave none.
Making the image needs root. It is kept in $CREMA_GUEST_CACHE, by default ~/.cache/cremafs-guest.
END
}

refuse() {
    usage >&2
    exit 2
}

source_dir=$(cd "$(dirname "$0")/.." && pwd)
build_dir='' kernel='' user=root share='' script='' limit=2h full=false
while [ $# -gt 0 ]; do
    option=$1
    shift
    case $option in
    --build | --kernel | --share | --script | --limit) [ $# -gt 0 ] || refuse ;;&
    --build) build_dir=$(realpath -e "$1"); shift ;;
    --kernel) kernel=$1; shift ;;
    --share) share=$(realpath -e "$1"); shift ;;
    --script) script=$(realpath -e "$1"); shift ;;
    --limit) limit=$1; shift ;;
    --user) user=alice ;;
    --full) full=true ;;
    -h | --help) usage; exit ;;
    --) break ;;
    *) refuse ;;
    esac
done
[[ $kernel =~ ^(6\.1|6\.12|)$ ]] || refuse
[ -z "$script" ] || [ $# -eq 0 ] || refuse
! $full || [ "$script$share$user$#" = root0 ] || refuse

# shellcheck source=tests/guest/machine/machine.sh
. "$source_dir/tests/guest/machine/machine.sh"

"$source_dir/tools/packages.sh" guest
if [ -z "$build_dir" ]; then
    build_dir=${CREMA_BUILD_DIR:-$source_dir/build}
    "$source_dir/tools/packages.sh" build test
    cmake -S "$source_dir" -B "$build_dir" --log-level=WARNING -DBUILD_TESTING=ON
    cmake --build "$build_dir" --parallel "$(nproc)"
fi

# Each part has a guest of its own, and all run, so that one log shows all that is wrong.
run_full_set() {
    local summary=''
    part() {
        local outcome=passed started=$SECONDS
        "$0" --build "$build_dir" --limit "$limit" --kernel "$@" || outcome=FAILED
        summary+="$outcome $((SECONDS - started)) s  $*"$'\n'
    }
    for release in ${kernel:-6.1 6.12}; do
        part "$release" -- tests/guest --full --no-skips
        part "$release" -- tests/mount tests/model
        part "$release" --user -- tests/mount
    done
    printf %s "$summary"
    [[ $summary != *FAILED* ]]
}

if $full; then
    run_full_set
elif [ -n "$script" ]; then
    run_guest "$build_dir" "${kernel:-6.1}" "$user" "$share" "$limit" <"$script"
else
    [ $# -gt 0 ] || set -- tests/guest --no-skips
    # 77 says that all passed but for skips, which pytest has named.
    run_guest "$build_dir" "${kernel:-6.1}" "$user" "$share" "$limit" <<END
cd /opt/cremafs
pytest-3 ${*@Q} || { status=\$?; [ \$status = 77 ] || exit \$status; }
END
fi
