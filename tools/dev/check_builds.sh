#!/bin/sh
# Builds the smallest configuration, the library alone and each release, and tests them beside
# today's build. It needs the repository's history. Arguments go to pytest.
set -eu

cd "$(dirname "$0")/../.."
build_dir=${CREMA_BUILD_DIR:-build}

tools/packages.sh build test
if [ ! -x "$build_dir/bin/slowfs" ]; then
    cmake -B "$build_dir" >/dev/null
    cmake --build "$build_dir" --parallel "$(nproc)" >/dev/null
fi
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
PYTHONDONTWRITEBYTECODE=1 pytest-3 -q tests/builds --no-skips --build-dir="$build_dir" \
    --basetemp="$scratch/builds" "$@"
