# shellcheck shell=bash
# Completion for cremasim.

_cremasim() {
    # shellcheck disable=SC2034 # _init_completion sets all four
    local cur prev words cword
    local choices kept=
    _init_completion || return

    case $prev in
    --policy)
        choices='crema wtinylfu lru opt'
        kept=${cur%"${cur##*,}"}
        ;;
    --format) choices='auto keys arc fio cremafs' ;;
    --pages) choices=auto ;;
    --size | --page-size | --seed) return ;;
    *)
        if [[ $cur != -* ]]; then
            _filedir
            return
        fi
        choices='--pages --size --policy --format --page-size --seed --csv --json --svg --help
            --version'
        ;;
    esac
    mapfile -t COMPREPLY < <(compgen -P "$kept" -W "$choices" -- "${cur#"$kept"}")
}

complete -F _cremasim cremasim
