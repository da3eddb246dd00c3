# shellcheck shell=bash
# Completion for cremafs. Its own options come from its --help, so they cannot fall behind.

_cremafs_option() {
    local program=$1 item=$2
    local value=${item#*=} words
    case $item in
    kernel_cache=*) words='auto never always' ;;
    write=*) words='through around' ;;
    io=*) words='auto uring threads' ;;
    ttl=* | negative_ttl=*) words='forever' ;;
    expire_after_*=*) words='off' ;;
    *=*)
        if "$program" --help 2>/dev/null | grep -qE "^  ${item%%=*}=(FILE|FOLDER)"; then
            compopt -o filenames 2>/dev/null
            mapfile -t COMPREPLY < <(compgen -f -- "$value")
        fi
        return
        ;;
    *)
        words="$("$program" --help 2>/dev/null | sed -nE 's/^  ([a-z_]+=?).*/\1/p')"
        words+=' ro noatime suid dev noexec allow_root auto_unmount fsname='
        ;;
    esac
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$value")
}

_cremafs() {
    local cur prev words cword
    _init_completion -n =: || return

    if [[ $prev == -o ]]; then
        local item=${cur##*,}
        _cremafs_option "${words[0]}" "$item"
        # Bash replaces only what follows the last = or :, so what else was typed is put back.
        local kept=${cur##*[=:]}
        [[ $item == *=* ]] || COMPREPLY=("${COMPREPLY[@]/#/${kept%"$item"}}")
        compopt -o nospace 2>/dev/null
    elif [[ " ${words[*]:1:cword-1} " == *" --check-rules "* ]]; then
        _filedir
    elif [[ $cur == -* ]]; then
        mapfile -t COMPREPLY < <(compgen -W \
            '-o --foreground --debug --read-only --check-rules --help --version' -- "$cur")
    else
        _filedir -d
    fi
    return 0
}

complete -F _cremafs cremafs
