#!/bin/bash
# In the guest, once systemd has stopped the services and mounts: was the shutdown clean?

exec >/dev/ttyS1 2>&1
status=0
complain() {
    echo "== unclean shutdown: $1"
    status=1
}

for place in /mnt/{by-fstab,on-demand,by-unit,nfs,squash}; do
    ! grep -E " $place .* - (fuse|nfs)" /proc/self/mountinfo || complain "$place is still mounted"
done
journalctl --sync
! journalctl --quiet --since "@$(stat -c %Y /run/job-ended)" _PID=1 |
    grep -iE '(cremafs|mnt-).*(failed|timed out|killing)' || complain "a unit did not stop well"

# test_boot.py leaves programs that write through the mounts when they are told to stop.
for expected in /run/last-words-*; do
    [ ! -e "$expected" ] || grep -qx stopped "$(cat "$expected")" ||
        complain "$(cat "$expected") lacks its last write"
done
! dmesg | grep -E 'BUG:|Oops' || complain "the kernel reported a fault"

[ $status -ne 0 ] || echo "== clean shutdown"
echo $status >/dev/ttyS2
