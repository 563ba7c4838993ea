# shellcheck shell=bash
# Sourced by the tools that build.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)

# configure DIRECTORY [MESON_OPTION...]: sets up a build directory, or brings it up to date.
# Meson's output is shown only if it fails.
configure() {
    local directory=$1 output
    shift
    [[ ! -f $directory/build.ninja ]] || set -- --reconfigure "$@"
    output=$(meson setup "$@" "$directory" "$root" 2>&1) || {
        echo "$output" >&2
        return 1
    }
}

# compile DIRECTORY [TARGET...]: shows progress on a terminal, and elsewhere only a failure.
compile() {
    local output
    if [[ -t 1 ]]; then
        ninja -C "$@"
    else
        output=$(ninja -C "$@" 2>&1) || {
            grep -v '^\[[0-9]*/[0-9]*\]' <<<"$output" >&2
            return 1
        }
    fi
}
