#!/bin/sh
# Installs what is missing, builds, and runs the benchmark. `--help` lists the rows and flags.
# The build goes to $CREMA_BUILD_DIR, by default build/ in the checkout.
set -eu

source_dir=$(cd "$(dirname "$(readlink -f "$0")")/../../.." && pwd)
build_dir=${CREMA_BUILD_DIR:-$source_dir/build}

"$source_dir/tools/packages.sh" build bench >&2
cmake -S "$source_dir" -B "$build_dir" >/dev/null
cmake --build "$build_dir" --parallel "$(nproc)" --target cremafs cremactl slowfs nullfs \
    >/dev/null

PYTHONPATH=$source_dir/tools/dev/bench exec python3 -B -m driver --build-dir "$build_dir" "$@"
