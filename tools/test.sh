#!/bin/sh
# Installs what is missing, builds everything, and runs all tests through CTest.
set -eu

usage() {
    cat <<'END'
Usage: tools/test.sh [OPTION...] [-- CTEST_OPTION...]
  --quick          only the unit tests and a smoke test of a mount
  --sanitize LIST  build with address,undefined or with thread
  --strict         a compiler warning or a skipped test is a failure
  --full           mount tests use every mode and engine, and their full sizes; adds the soak test
  --short          mount tests leave out the long ones, and unless sanitized, those that ASan runs
The build goes to $CREMA_BUILD_DIR, by default build/ in the checkout.
A sanitized build goes beside it, as in build-thread/.
END
}

refuse() {
    usage >&2
    exit 2
}

source_dir=$(cd "$(dirname "$0")/.." && pwd)
sanitize=
strict=OFF
full=OFF
short=OFF
labels=
while [ $# -gt 0 ]; do
    option=$1
    shift
    case $option in
    --sanitize) [ $# -gt 0 ] || refuse; sanitize=$1; shift ;;
    --quick) labels='unit|smoke' ;;
    --strict) strict=ON ;;
    --full) full=ON ;;
    --short) short=ON ;;
    -h | --help) usage; exit ;;
    --) break ;;
    *) refuse ;;
    esac
done
build_dir=${CREMA_BUILD_DIR:-$source_dir/build}${sanitize:+-${sanitize%%,*}}

"$source_dir/tools/packages.sh" build test
cmake -S "$source_dir" -B "$build_dir" --log-level=WARNING -DBUILD_TESTING=ON \
    -DCMAKE_RULE_MESSAGES=OFF -DCREMA_SANITIZE="$sanitize" -DCREMA_WERROR=$strict \
    -DCREMA_TEST_STRICT=$strict -DCREMA_TEST_FULL=$full -DCREMA_TEST_SHORT=$short
cmake --build "$build_dir" --parallel "$(nproc)"

# Mount tests mostly sleep, so more of them run at once than there are cores.
set -- ctest --test-dir "$build_dir" --parallel $(($(nproc) * 3)) --output-on-failure \
    --no-tests=error ${labels:+--label-regex "$labels"} "$@"
# Older sanitizer runtimes crash at start under the wide address randomisation of new kernels.
if [ -n "$sanitize" ] && setarch -R true 2>/dev/null; then
    set -- setarch -R "$@"
fi
exec "$@"
