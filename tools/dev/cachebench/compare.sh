#!/bin/bash
# Prints millions of requests a second for libcrema, a mutex-guarded LRU and Caffeine.
set -euo pipefail

fail() {
    echo "compare.sh: $1" >&2
    exit 2
}

[ $# -eq 1 ] || fail "usage: compare.sh BUILD_DIRECTORY"
bench=$1/bin/cachebench
jar=${CAFFEINE_JAR:-/usr/share/java/caffeine.jar}
[ -x "$bench" ] || fail "$bench is missing: build the project first"
[ -r "$jar" ] || fail "$jar is missing: install libcaffeine-java, or set CAFFEINE_JAR"
command -v javac >/dev/null || fail "there is no Java compiler: install default-jdk-headless"

CLASSPATH=$jar CAFFEINE_BENCH=$(dirname "$0")/CaffeineBench.java
export CLASSPATH CAFFEINE_BENCH
"$bench" throughput caffeine "java \"\$CAFFEINE_BENCH\"" | expand -t 11
