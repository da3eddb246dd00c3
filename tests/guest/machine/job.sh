#!/bin/bash
# In the guest: runs the job, and tells the host its exit status.

exec >/dev/ttyS1 2>&1
stty -opost <&1
echo "== Linux $(uname -r), up after $(cut -d. -f1 /proc/uptime) s"

# Emulation is slow, and tests/harness/waiting.py waits this many times longer.
export CREMA_TEST_SLOWDOWN=5 CREMA_IN_GUEST=1
export LANG=C.UTF-8 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
cd /share 2>/dev/null || cd /tmp || exit

# Through a pipe, so that programs do not take the serial port for their terminal.
user=$(cat /etc/guest/user)
HOME=$(getent passwd "$user" | cut -d: -f6) USER=$user \
    setpriv --reuid "$user" --regid "$user" --init-groups bash /etc/guest/job > >(cat) 2>&1
status=$?
sleep 0.5 # for cat, which a daemon that the job left would keep from ending
echo "== exit $status after $SECONDS s"
touch /run/job-ended
echo $status >/dev/ttyS2
