"""The programs that do a row's work in a mount. Each returns what it saw as a sample."""

import json
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from . import reader
from .processes import Failure
from .stage import Sample, Stage
from .units import MIB

JOBS = Path(__file__).resolve().parent.parent / "jobs"


def fio(stage: Stage, job: str, **changes: object) -> Sample:
    """Runs a shipped job file, with other values for some of its lines."""
    text = (JOBS / f"{job}.fio").read_text()
    for key, value in changes.items():
        text, found = re.subn(rf"^{key}=.*", f"{key}={value}", text, flags=re.MULTILINE)
        assert found, f"{job}.fio has no {key}"
    job_path, report_path = stage.folder / "job.fio", stage.folder / "fio.json"
    job_path.write_text(text)
    stage.run("fio", ["fio", "--output-format=json", f"--output={report_path}", job_path])
    report = report_path.read_text()
    result = json.loads(report[report.index("{"):])["jobs"][0]  # notes may come first
    side = max(result["read"], result["write"], key=lambda side: int(side["total_ios"]))
    if not side["total_ios"]:
        raise Failure("fio did no I/O")
    seconds = max(side["runtime"], 1) / 1000
    percentiles_ns = side["clat_ns"]["percentile"]
    return {"seconds": seconds, "operations": side["total_ios"],
            "mib_per_second": side["io_bytes"] / MIB / seconds,
            "p50_us": percentiles_ns["50.000000"] / 1000,
            "p99_us": percentiles_ns["99.000000"] / 1000}


def tar(stage: Stage, folder: str, files: int, file_bytes: int) -> Sample:
    """Into a pipe: given /dev/null, tar would not read the files."""
    started = time.perf_counter()
    archive = stage.run("tar", ["tar", "-cf", "-", folder])
    seconds = time.perf_counter() - started
    if len(archive) < files * file_bytes:
        raise Failure(f"the archive has only {len(archive)} bytes")
    return {"seconds": seconds, "operations": files}


def read(stage: Stage, steps: Sequence[reader.Step], threads: int = 1) -> Sample:
    script = stage.folder / "steps.json"
    script.write_text(json.dumps(steps))
    output = stage.run("reader", [sys.executable, "-I", reader.__file__, script, str(threads)])
    return dict(json.loads(output))


def rest(seconds: float) -> Sample:
    time.sleep(seconds)
    return {"seconds": seconds, "operations": 0}
