# Bash completion for sifs. Commands, flags and options are read from the program's own help.
# shellcheck shell=bash

_sifs_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$2")
}

# The part of `sifs $2 --help` under the heading $3.
_sifs_help_section() {
    "$1" ${2:+"$2"} --help 2>/dev/null | sed -n "/^$3:\$/,/^\$/p"
}

_sifs_options() {
    local program=$1 word=$2 names
    names=$(_sifs_help_section "$program" mount Options | sed -n 's/^  \([a-z_]\+=\?\).*/\1/p')
    names+=" $(_sifs_help_section "$program" mount 'Passed to the kernel' | sed 1d)"
    mapfile -t COMPREPLY < <(compgen -P "${word%"${word##*,}"}" -W "$names" -- "${word##*,}")
    compopt -o nospace 2>/dev/null
}

_sifs() {
    local program=$1 word=$2 previous=$3
    COMPREPLY=()
    if ((COMP_CWORD == 1)); then
        _sifs_offer "$(_sifs_help_section "$program" '' Commands | awk 'NR > 1 { print $1 }')
            --help --version" "$word"
    elif [[ $previous == -o || $previous == --options ]]; then
        _sifs_options "$program" "$word"
    elif [[ $word == -* ]]; then
        _sifs_offer "$(_sifs_help_section "$program" "${COMP_WORDS[1]}" Flags |
            sed -n 's/^ *\(-., \)\?\(--[a-z-]*\).*/\2/p')" "$word"
    fi
}

complete -o default -F _sifs sifs
