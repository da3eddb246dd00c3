#!/bin/sh
# Installs what is missing, builds the fuzz targets with clang, and runs each for a while.
set -eu

usage() {
    cat <<'END'
Usage: tools/dev/fuzz.sh [SECONDS [TARGET...]]
Runs each target, by default all of tests/fuzz, for SECONDS (default 2).
$CREMA_FUZZ_SEED (default 1) seeds the search. The build, the logs and any failing input
go beside $CREMA_BUILD_DIR, by default to build-fuzz/ in the checkout.
END
}

seconds=${1:-2}
case $seconds in
-h | --help) usage; exit ;;
0* | *[!0-9]*) usage >&2; exit 2 ;;
esac
[ $# -eq 0 ] || shift

source_dir=$(cd "$(dirname "$0")/../.." && pwd)
seeds_dir=$source_dir/tests/fuzz/seeds
build_dir=$(realpath -m "${CREMA_BUILD_DIR:-$source_dir/build}-fuzz")
if [ $# -eq 0 ]; then
    for seeds in "$seeds_dir"/*.txt; do
        set -- "$@" "$(basename "$seeds" .txt)"
    done
fi
for target; do
    [ -f "$seeds_dir/$target.txt" ] || { echo "No target $target in $seeds_dir" >&2; exit 2; }
done

"$source_dir/tools/packages.sh" build test fuzz
CC=clang cmake -S "$source_dir" -B "$build_dir" --log-level=WARNING -DBUILD_TESTING=ON \
    -DCMAKE_RULE_MESSAGES=OFF -DCMAKE_TARGET_MESSAGES=OFF -DCREMA_SANITIZE=address,undefined \
    -DCREMA_FUZZ=ON
cmake --build "$build_dir" --parallel "$(nproc)" --target fuzzers

# Each line of a target's seeds is one input, with the escapes of printf's %b.
plant_seeds() {
    number=0
    while IFS= read -r line; do
        number=$((number + 1))
        printf %b "$line" >"$1/seed-$number"
    done
}

fuzz() {
    work=$build_dir/runs/$1
    rm -rf "$work/corpus"
    mkdir -p "$work/corpus"
    plant_seeds "$work/corpus" <"$seeds_dir/$1.txt"
    set -- "$build_dir/bin/fuzz_$1" -seed="${CREMA_FUZZ_SEED:-1}" -max_total_time="$seconds" \
        -max_len=10000 -timeout=30 -artifact_prefix="$work/" "$work/corpus"
    # Older sanitizer runtimes crash at start under the wide address randomisation of new kernels.
    if setarch -R true 2>/dev/null; then
        set -- setarch -R "$@"
    fi
    TMPDIR=$work "$@" >"$work/log" 2>&1
}

status=0
for target; do
    if fuzz "$target"; then
        echo "$target: $(tail -n 1 "$work/log")"
    else
        tail -n 50 "$work/log"
        echo "$target: FAILED. The input and the log are in $work" >&2
        status=1
    fi
done
exit $status
