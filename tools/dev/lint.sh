#!/bin/sh
# Runs every linter over the checkout, tests included, and fails if any of them complains.
# Given a commit, the slow clang-tidy takes only the files that differ from it.
set -eu

since=${1-}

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

# Headers are listed only when they have changed: otherwise they come with their includers.
files_to_tidy() {
    if [ -z "$since" ]; then
        find src tests tools -type f -name '*.c'
    else
        git diff --name-only --diff-filter=d "$since" -- '*.[ch]' &&
            git ls-files --others --exclude-standard -- '*.[ch]'
    fi
}

# One file a run, or clang-tidy 14 misjudges va_start in all but the first. The extra arguments
# silence the count of warnings that were hidden in system headers, and let a header stand alone.
tidy() {
    files=$(files_to_tidy) &&
        echo "$files" | xargs -r -P "$(nproc)" -n 1 clang-tidy --quiet -p "$build_dir" \
            --extra-arg=-fno-caret-diagnostics --extra-arg=-Wno-unused-function \
            --extra-arg=-I"$PWD/src"
}

tools/packages.sh build test lint
cmake -B "$build_dir" -DBUILD_TESTING=ON >/dev/null

check clang-format on_files '*.[ch]' clang-format --dry-run --Werror
check layers check_layers
check shellcheck on_files '*.sh' shellcheck .ci/run
check completions on_files '*.bash' shellcheck
check flake8 on_files '*.py' flake8
check mypy on_files '*.py' mypy --cache-dir "$build_dir/mypy"
check clang-tidy tidy

if [ -n "$failed" ]; then
    echo "Failed:$failed" >&2
    exit 1
fi
