#!/bin/sh
# Usage: ordinary_programs.sh STEP FOLDER INPUTS
# Makes FOLDER and runs one step in it. comparison.py makes the inputs, and compares what a step
# prints and stores on a bare backing and through the mount. So no step prints a path or a time.
set -eu

step=$1
folder=$2
inputs=$3

sums() {
    lines=$(find "$@" -type f -exec cksum {} +)
    echo "$lines" | sort -k 3
}

# Runs the Python on standard input.
python() {
    "$PYTHON" -I -S -
}

step_cp() {
    cp "$inputs/large" file
    cp file copy
    cmp copy "$inputs/large"
    cp "$inputs/other" file
    sums .
}

step_cp_archive() {
    cp -a "$inputs/tree" .
    cp -a tree again
    diff -r again "$inputs/tree"
}

step_cp_preserving() {
    cp --preserve=mode,timestamps "$inputs/tree/folder-0/file 4" file
    [ "$(stat -c '%a %Y' file)" = "755 1000000000" ]
}

step_mv_and_rm() {
    cp -r "$inputs/tree" .
    sums tree
    mv tree/folder-0 moved
    mv -f "moved/file 4" "tree/folder-1/file 3"
    sums .
    rm -rf moved
    find . | sort
}

step_rsync() {
    rsync -rt "$inputs/tree" "$inputs/large" .
    rsync -rt --checksum --itemize-changes --omit-dir-times "$inputs/tree" .
    rsync --no-whole-file "$inputs/other" large
    sums .
}

step_rsync_in_place() {
    cp "$inputs/large" file
    rsync --inplace --no-whole-file "$inputs/other" file
    cmp file "$inputs/other"
}

step_tar() {
    tar -xf "$inputs/tree.tar"
    # 1 means that a file's times moved while it was read, as they do in rclone's write cache.
    tar -cf again.tar --sort=name --mtime=@0 --owner=0 --group=0 --mode=644 tree || [ $? = 1 ]
    tar -xOf again.tar | cksum
    tar -xf "$inputs/tree.tar" --overwrite "tree/folder-1/file 3"
    sums tree
}

step_gzip() {
    cp "$inputs/other" file
    gzip -n file
    gzip -t file.gz
    gunzip file.gz
    sums .
}

step_git_init() {
    git init -q -b main
    echo one >file
    git add file
    git commit -qm first
    echo two >file
    git commit -qam second
    git log --format='%H %s'
    git status --porcelain
}

step_git_clone() {
    git -c safe.directory='*' clone -q --no-local "$inputs/origin" clone
    cd clone
    git mv "folder-1/file 1" renamed
    git commit -qm second
    git gc -q --prune=now
    git checkout -qf HEAD~
    git fsck --full --strict
    git status --porcelain
    git log --format='%H %s' main
}

fill_database() {
    sqlite3 -bail db "PRAGMA journal_mode = $1" "CREATE TABLE t (n, text)" \
        "INSERT INTO t SELECT value, printf('%.500c', 'x') FROM generate_series(1, 200)"
    sqlite3 -bail db "UPDATE t SET text = n WHERE n % 3 = 0" "BEGIN" "DELETE FROM t" "ROLLBACK"
    sqlite3 -bail db "DELETE FROM t WHERE n > 150" VACUUM
    sqlite3 -bail db "PRAGMA integrity_check" "SELECT count(*), sum(length(text)) FROM t"
}

step_sqlite() {
    fill_database DELETE
}

step_sqlite_wal() {
    fill_database WAL
}

step_save_by_rename() {
    for text in first 'the second' third; do
        echo "$text" | dd of=.file.new conv=fsync status=none
        mv .file.new file
        cat file
    done
}

step_save_with_backup() {
    echo first >file
    for text in 'the second' third; do
        mv file file~
        echo "$text" >file
        cat file file~
    done
    rm file~
}

step_save_in_place() {
    for text in first 'the second' third fifth; do
        echo "$text" | dd of=file conv=fsync status=none
        cat file
    done
}

step_save_while_open() {
    echo first >file
    exec 3<file
    cat <&3
    echo 'the second' >file
    cat file
}

step_sed_in_place() {
    seq 2000 >file
    sed -i s/1/one/ file
    sed -i /2/d file
    sums .
}

step_append() {
    for number in 1 2 3; do
        echo "line $number" >>log
        cat log
    done
}

step_append_from_two() {
    exec 3>>log 4>>log
    echo one >&3
    echo two >&4
    echo three >&3
    exec 3>&- 4>&-
    cat log
}

step_overwrite_the_middle() {
    cp "$inputs/large" file
    sums .
    dd if="$inputs/other" of=file bs=5000 seek=7 count=9 conv=notrunc status=none
    sums .
}

step_truncate() {
    cp "$inputs/other" file
    for size in 5000 70000 0 10; do
        truncate -s $size file
        sums .
    done
}

step_empty() {
    echo text >emptied
    cat emptied
    : >emptied
    : >new
    touch touched
    sums .
}

step_fallocate() {
    fallocate -l 100000 file
    sums .
}

step_flock() {
    echo text >file
    flock file sh -c 'flock -n file true || echo held; cat file'
    flock -s file flock -sn file echo shared
    flock -n file echo free
}

step_flock_a_new_file() {
    flock -n new.lock echo free
}

step_write_under_flock() {
    python <<'END'
import fcntl
for text in (b"first", b"the second"):
    with open("file", "wb", 0) as file:
        file.write(text)
        fcntl.flock(file, fcntl.LOCK_EX)
        file.write(b" locked")
        fcntl.flock(file, fcntl.LOCK_UN)
        file.write(b" unlocked")
    print(open("file").read())
END
}

step_write_under_lockf() {
    python <<'END'
import fcntl
for text in (b"first", b"the second"):
    with open("file", "wb", 0) as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        file.write(text)
        fcntl.lockf(file, fcntl.LOCK_UN)
        file.write(b" unlocked")
    print(open("file").read())
END
}

step_lockf_counter() {
    echo 0 >counter
    python <<'END'
import fcntl, os
child = os.fork()
for _ in range(5):
    with open("counter", "r+b", 0) as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        os.pwrite(file.fileno(), b"%d\n" % (int(file.read()) + 1), 0)
if child:
    raise SystemExit(os.wait()[1] != 0)
END
    cat counter
}

step_write_with_pauses() {
    python <<'END'
import os, time
with open("file", "wb", 0) as file:
    for number in range(3):
        file.write(b"%d" % number * 3000)
        os.fsync(file.fileno())
        print(os.fstat(file.fileno()).st_size)
        time.sleep(0.25)
END
    sums .
}

step_mmap_read() {
    cp "$inputs/other" file
    python <<'END'
import mmap, zlib
with open("file") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
    print(zlib.crc32(mapping))
END
}

step_mmap_write() {
    cp "$inputs/other" file
    python <<'END'
import mmap
with open("file", "r+") as file, mmap.mmap(file.fileno(), 0) as mapping:
    mapping[4090:4100] = b"0123456789"
    mapping[-3:] = b"end"
    mapping.flush()
END
    sums .
}

step_remove_while_open() {
    cp "$inputs/other" file
    exec 3<file
    rm file
    cmp - "$inputs/other" <&3
}

step_rename_while_writing() {
    python <<'END'
import os
with open("log", "wb", 0) as file:
    file.write(b"before ")
    os.rename("log", "log.1")
    file.write(b"after")
END
    sums .
}

step_run_a_program() {
    cp /bin/echo echo
    chmod +x echo
    ./echo ran
}

step_chmod_and_touch() {
    echo text >file
    chmod 600 file
    touch -d @1000000000 file
    stat -c '%a %s %Y' file
    cat file
}

step_install_read_only() {
    install -m 444 "$inputs/other" file
    install -m 444 "$inputs/large" file
    stat -c '%a %s' file
    sums .
}

step_hard_link() {
    echo text >file
    ln file link
    rm file
    cat link
}

step_symbolic_link() {
    echo one >first
    echo two >second
    ln -s first link
    cat link
    ln -sfn second link
    readlink link
    cat link
}

step_xattr() {
    echo text >file
    setfattr -n user.note -v kept file
    getfattr -d file
}

mkdir "$folder"
cd "$folder"
"step_$step"
