# shellcheck shell=bash
# One boot of the guest. For tools/guest.sh.

# shellcheck source=tests/guest/machine/cache.sh
. "$(dirname "${BASH_SOURCE[0]}")/cache.sh"

NO_STATUS=125
BOOT_OPTIONS=(console=ttyS0 loglevel=4 panic=-1 systemd.unit=guest.target systemd.mask=timers.target
    mitigations=off cryptomgr.notests apparmor=0 norandmaps) # these only save time

# stage_files FOLDER BUILD USER SHARE, with the job on stdin
# Gathers what init.sh lays over the disk. They are copies, so work can go on during a run.
stage_files() {
    local stage=$1 build=$2 checkout=$machine/../../.. name
    local copy=$stage/opt/cremafs

    cp -R "$machine/root" "$stage"
    mkdir -p "$copy"/build/{src/cache,tests/preload} "$stage"/usr/{bin,lib/systemd} "$stage/etc/guest"
    cp -a "$checkout"/{README.md,docs,include,src,systemd,tests,tools} "$copy"
    cp -a "$build"/{bin,CMakeCache.txt} "$copy/build"
    cp -a "$build"/src/cache/libcrema.so* "$copy/build/src/cache"
    cp -a "$build"/tests/preload/*.so "$copy/build/tests/preload"

    cp -R "$checkout"/systemd/{system,user} "$stage/usr/lib/systemd"
    for name in cremafs cremactl; do
        cp "$build/bin/$name" "$stage/usr/bin"
    done
    if name=$(command -v promtool); then
        cp "$name" "$stage/usr/bin"
    fi

    cat >"$stage/etc/guest/job"
    echo "$3" >"$stage/etc/guest/user"
    [ -z "$4" ] || mkdir "$stage/share"
}

# export_folder TAG FOLDER [OPTION] prints the value of qemu's -virtfs.
export_folder() {
    echo "local,mount_tag=$1,path=${2//,/,,},security_model=none,multidevs=remap${3:+,$3}"
}

# run_guest BUILD KERNEL USER SHARE LIMIT, with the job, a bash script, on stdin
# The serial ports carry the console, the job's output, and the verdicts on job and shutdown.
run_guest() {
    local share=$4 limit=$5 image kernel_dir extra=() verdicts
    image=$(cached_image </dev/null)
    kernel_dir=$(cached_kernel "$2" </dev/null)
    run_dir=$(mktemp -d "${TMPDIR:-/var/tmp}/cremafs-guest-XXXXXX")
    qemu=''
    trap '[ -z "$qemu" ] || kill "$qemu"; rm -rf "$run_dir"' EXIT

    stage_files "$run_dir/stage" "$1" "$3" "$share"
    tar --create --file "$run_dir/files.tar" --directory "$run_dir/stage" --owner 0 --group 0 \
        --mode u=rwX,go=rX .
    [ -z "$share" ] || extra=(-virtfs "$(export_folder share "$share")")
    touch "$run_dir"/{console,output,verdicts}

    # snapshot=on keeps the guest's writes out of the image, so that runs can share it.
    TMPDIR=$run_dir timeout "$limit" qemu-system-x86_64 -accel tcg -m 2G -nodefaults -nic none \
        -display none -no-reboot -device virtio-rng-pci \
        -kernel "$kernel_dir/vmlinuz" -initrd "$kernel_dir/initrd" \
        -append "${BOOT_OPTIONS[*]}" \
        -drive "file=${image//,/,,}/disk,format=raw,if=virtio,snapshot=on" \
        -drive "file=${run_dir//,/,,}/files.tar,format=raw,if=virtio,readonly=on" \
        -virtfs "$(export_folder modules "$kernel_dir/modules" readonly=on)" "${extra[@]}" \
        -serial "file:$run_dir/console" -serial "file:$run_dir/output" \
        -serial "file:$run_dir/verdicts" </dev/null &
    qemu=$!
    tail --lines +1 --follow --pid "$qemu" "$run_dir/output" &
    local is_off=true
    wait "$qemu" || is_off=false
    qemu=''
    wait

    mapfile -t verdicts < <(tr -d '\r' <"$run_dir/verdicts")
    if ! $is_off || [ ${#verdicts[@]} -ne 2 ]; then
        echo "The guest did not finish. Its console ends:" >&2
        tail --lines 50 "$run_dir/console" >&2
        return $NO_STATUS
    fi
    return $((verdicts[0] ? verdicts[0] : verdicts[1]))
}
