#!/bin/bash
# Installs the library into a scratch prefix, and builds the manual's example against it in each way
# that the manual offers.
# Usage: package.sh SOURCE_DIRECTORY BUILD_DIRECTORY, with CC and CFLAGS as the library was built.
set -euo pipefail

source_directory=$1
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
read -ra cflags <<<"${CFLAGS:-} -std=c11 -Wall -Wextra -Wpedantic -Werror"

# Prints the manual's first code block in a language.
code_block() {
    awk -v fence='```' -v language="$1" \
        'inside && $0 == fence { exit } inside { print } $0 == fence language { inside = 1 }' \
        "$source_directory/docs/library.md"
}

expect_the_manuals_output() {
    "$@" >output
    diff <(code_block text) output
}

cmake --install "$2/src/cache" --prefix "$scratch/prefix" >/dev/null
cd "$scratch"
libdir=$(dirname "$(find "$scratch/prefix" -name libcrema.a)")
export PKG_CONFIG_PATH=$libdir/pkgconfig
code_block c >example.c

echo "pkg-config, shared"
read -ra flags <<<"$(pkg-config --cflags --libs libcrema)"
"$CC" "${cflags[@]}" example.c "${flags[@]}" -o shared
expect_the_manuals_output env LD_LIBRARY_PATH="$libdir" ./shared
[[ $(readelf -d shared) == *"[libcrema.so.0]"* ]]

echo "pkg-config, static"
read -ra flags <<<"$(pkg-config --static --cflags --libs libcrema)"
"$CC" "${cflags[@]}" example.c "${flags[@]/#-lcrema/-l:libcrema.a}" -o static
expect_the_manuals_output ./static

echo "CMake, shared and static"
{
    echo "cmake_minimum_required(VERSION 3.22)"
    echo "project(example C)"
    code_block cmake
    echo "add_executable(static example.c)"
    echo "target_link_libraries(static PRIVATE crema::crema_static)"
} >CMakeLists.txt
cmake -B build -DCMAKE_PREFIX_PATH="$scratch/prefix" >/dev/null
cmake --build build >/dev/null
expect_the_manuals_output build/example
expect_the_manuals_output build/static

echo "Both libraries show just what the headers declare, the shared one with versions"
grep -hE '^[a-z]' prefix/include/crema/*.h | grep -v '^typedef' | grep -oE 'crema_[a-z_]+\(' |
    tr -d '(' | sort >declared
nm -g --defined-only "$libdir/libcrema.a" | awk 'NF == 3 { print $3 }' | sort | diff declared -
nm -D --defined-only "$libdir/libcrema.so" | awk '$2 != "A" { print $3 }' |
    sed -E 's/@@CREMA_[0-9.]+$//; t; s/$/ has no version/' | sort | diff declared -
