"""What a reader needs to know about where the figures were taken."""

import os
import platform
import re
import subprocess
from pathlib import Path

from .processes import Command
from .units import GIB


def version_of(command: Command) -> str:
    answer = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60)
    # sshfs has fusermount3 print its own version first, and both go to stdout.
    own = re.sub(r"^fusermount.*", "", answer.stdout + answer.stderr, flags=re.MULTILINE)
    match = re.search(r"\d+(\.\d+)+", own)
    return match[0] if match else "unknown"


def describe_machine(programs: dict[str, str | Path]) -> dict[str, str]:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return {
        "processor": model[1] if model else platform.machine(),
        "cores": str(len(os.sched_getaffinity(0))),
        "memory": f"{memory_bytes / GIB:.0f} GiB",
        "kernel": platform.release(),
        "load at the start": f"{os.getloadavg()[0]:.1f}",
    } | {name: version_of([program, "--version"]) for name, program in programs.items()}
