#!/bin/bash
# Installs the peers, and builds sifs and the benchmark's programs for release in the directory $1.
set -euo pipefail
# shellcheck source=tools/lib/build.sh
source "$(dirname "$0")/../lib/build.sh"

"$root/tools/install-packages" build bench
configure "$1" --buildtype=release
compile "$1" sifs tools/benchmark/programs/{engines,fileset,floorfs,onefile,smallfiles}
