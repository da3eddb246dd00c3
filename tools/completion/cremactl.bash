# shellcheck shell=bash
# Completion for cremactl.

_cremactl() {
    # shellcheck disable=SC2034 # _init_completion sets all four
    local cur prev words cword
    local commands='stats top advise reset resize restart status warm pin unpin evict'
    local choices command='' word operands=0
    _init_completion || return

    for word in "${words[@]:1:cword-1}"; do
        if [[ -n $command && $word != -* ]]; then
            operands=$((operands + 1))
        elif [[ -z $command && " $commands " == *" $word "* ]]; then
            command=$word
        fi
    done

    case $prev in
    --jobs | -j | --interval | -i | --count | -n | --options | -o) return ;;
    --from | -f)
        _filedir
        return
        ;;
    esac

    case $command:$cur in
    :-*) choices='--help --version' ;;
    :*) choices=$commands ;;
    stats:-* | advise:-*) choices=--json ;;
    top:-*) choices='--interval --count' ;;
    reset:-* | resize:-*) choices=--quiet ;;
    restart:-*) choices='--options --quiet' ;;
    status:-*) choices='--from --null --jobs --json --summary' ;;
    *:-*) choices='--from --null --jobs --quiet' ;;
    stats:* | top:* | advise:* | reset:* | resize:* | restart:*)
        [[ $command != resize || $operands -eq 0 ]] || return
        # findmnt writes odd bytes as \xNN. A name never goes to compgen, which would expand it.
        while read -r word; do
            printf -v word %b "$word"
            [[ $word != "$cur"* ]] || COMPREPLY+=("$word")
        done < <(findmnt -rn -t fuse.cremafs -o TARGET)
        compopt -o filenames
        [[ ${#COMPREPLY[@]} -gt 0 ]] || _filedir -d
        return
        ;;
    *)
        _filedir
        return
        ;;
    esac
    mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$cur")
}

complete -F _cremactl cremactl
