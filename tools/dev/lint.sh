#!/bin/sh
# Runs every linter over the checkout, tests included, and fails if any of them complains.
set -eu

cd "$(dirname "$0")/../.."
build_dir=${CREMA_BUILD_DIR:-build}

# Runs a command, if need be several at once, on the files whose names match a pattern.
on_files() {
    pattern=$1
    shift
    find include src tests tools -type f -name "$pattern" -print0 | xargs -0 -r "$@"
}

failed=
check() {
    linter=$1
    shift
    echo "== $linter"
    "$@" || failed="$failed $linter"
}

# It reads the symbols of the objects, so it needs them built.
check_layers() {
    cmake --build "$build_dir" --target cremafs --parallel "$(nproc)" >/dev/null &&
        tools/dev/check_layers.py "$build_dir"
}

tools/packages.sh build test lint
cmake -B "$build_dir" -DBUILD_TESTING=ON >/dev/null

check clang-format on_files '*.[ch]' clang-format --dry-run --Werror
check layers check_layers
check shellcheck on_files '*.sh' shellcheck .ci/run
check completions on_files '*.bash' shellcheck
check flake8 on_files '*.py' flake8
check mypy on_files '*.py' mypy --cache-dir "$build_dir/mypy"
# One file a run, or clang-tidy 14 misjudges va_start in all but the first.
# The extra argument silences the count of warnings that were found in system headers and hidden.
check clang-tidy on_files '*.c' -P "$(nproc)" -n 1 \
    clang-tidy --quiet -p "$build_dir" --extra-arg=-fno-caret-diagnostics

if [ -n "$failed" ]; then
    echo "Failed:$failed" >&2
    exit 1
fi
