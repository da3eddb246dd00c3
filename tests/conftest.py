"""Options, markers and fixtures of the tests that mount. docs/testing.md describes them."""

import functools
import os
import zlib
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness")

from harness.backings import Backings, View  # noqa: E402
from harness.rig import Build, Rig  # noqa: E402
from harness.s3 import Minio  # noqa: E402
from harness.steering import Cremactl  # noqa: E402
from harness.system import io_uring_is_allowed, linux_version  # noqa: E402

TIME_LIMIT_S = 90
FULL_TIME_LIMIT_S = 1800
SESSION_TIME_LIMIT_S = 7200
SKIPPED_STATUS = 77

EVERY_ENGINE = [{"io": "uring"}, {"io": "threads"}]
EVERY_MODE = [
    {"kernel_cache": "auto", "io": "uring"},
    {"kernel_cache": "never", "io": "threads"},
    {"kernel_cache": "always", "io": "uring"},
]
EVERY_MODE_ON_EVERY_ENGINE = [{**mode, **engine} for mode in EVERY_MODE for engine in EVERY_ENGINE]

# Under these variables pytest prints the whole difference of two values, which may be megabytes.
os.environ.pop("CI", None)
os.environ.pop("BUILD_NUMBER", None)


def pytest_addoption(parser):
    add = parser.getgroup("cremafs").addoption
    add("--build-dir", type=Path, default=Path(__file__).parent.parent / "build",
        help="the CMake build to test (default: build)")
    add("--full", action="store_true", help="every mode on every engine, and the full sizes")
    add("--short", action="store_true", help="leave out long tests, and those that ASan runs")
    add("--no-skips", action="store_true", help="a skipped test is a failure")
    add("--seed", type=int, default=1, help="the model test's first seed, and the soak test's")
    add("--model-minutes", type=float, help="run the model test for this long")
    add("--soak-minutes", type=float, default=10, help="run the soak test for this long")


def label(variant):
    return "-".join(variant.values())


def variants_of(test, config):
    if test.get_closest_marker("every_mode"):
        return EVERY_MODE_ON_EVERY_ENGINE if config.option.full else EVERY_MODE
    return EVERY_ENGINE if test.get_closest_marker("every_engine") else []


def pytest_generate_tests(metafunc):
    if variants := variants_of(metafunc.definition, metafunc.config):
        metafunc.parametrize("variant", variants, ids=label)


def is_for_sanitizer(item, sanitizers):
    """A sanitized build runs each test in one of its modes, and each sanitizer in another."""
    if item.get_closest_marker("unsanitized"):
        return False
    variants = variants_of(item, item.config)
    if not variants or item.config.option.full:
        return True
    variant = item.callspec.params["variant"]
    turn = zlib.crc32(item.name.replace(label(variant), "").encode()) + (sanitizers == "thread")
    return variant == variants[turn % len(variants)]


def repeats_a_bare_run(item):
    """Without a mount, all modes and engines are alike."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return (parameters.get("view") == "bare" and
            parameters.get("variant") not in (None, EVERY_MODE[0], EVERY_ENGINE[0]))


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        if config.option.short and item.get_closest_marker("long"):
            return False
        if build.sanitized:
            return is_for_sanitizer(item, build.sanitizers)
        return item.get_closest_marker("judges_memory") or not is_for_sanitizer(item, "address")

    build = Build(config.option.build_dir)
    items[:] = [item for item in items if not repeats_a_bare_run(item)]
    if build.sanitized or config.option.short:
        config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
        items[:] = filter(is_wanted, items)


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and os.geteuid() != 0:
        pytest.skip("needs root")


def pytest_sessionfinish(session, exitstatus):
    """A file with a skipped test must not look like a pass to CTest."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if exitstatus == pytest.ExitCode.NO_TESTS_COLLECTED and session.config.option.short:
        session.exitstatus = 0 if reporter.stats.get("deselected") else exitstatus
    if exitstatus == pytest.ExitCode.OK and reporter.stats.get("skipped"):
        session.exitstatus = 1 if session.config.option.no_skips else SKIPPED_STATUS


@pytest.fixture
def variant():
    """The options that each mount of the test gets. The every_* markers replace them."""
    return {}


@pytest.fixture
def shared_mappings(variant):
    if variant["kernel_cache"] == "never" and linux_version() < (6, 6):
        pytest.skip("shared mappings of direct handles need Linux 6.6")


@pytest.fixture
def scale(request):
    """scale(quick, full) picks a size."""
    return lambda quick, full: full if request.config.option.full else quick


@pytest.fixture
def rig(request, variant, scale):
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("cannot open /dev/fuse")
    if variant.get("io") == "uring" and not io_uring_is_allowed():
        pytest.skip("io_uring is forbidden here")
    if request.node.get_closest_marker("direct_reads") and linux_version() < (6, 6):
        variant = {"kernel_cache": "never", **variant}  # every reader is cached there
    marker = request.node.get_closest_marker("time_limit")
    time_limit_s = max(marker.args[0] if marker else 0, scale(TIME_LIMIT_S, FULL_TIME_LIMIT_S))
    with Rig(Build(request.config.option.build_dir), variant, time_limit_s) as rig:
        yield rig


@pytest.fixture
def ctl(rig):
    return Cremactl(rig)


@pytest.fixture(scope="session")
def s3_server(request):
    """A function that returns the S3 server. All tests share it, since its start is costly."""
    with Rig(Build(request.config.option.build_dir), {}, SESSION_TIME_LIMIT_S) as rig:
        yield functools.cache(lambda: Minio(rig))


@pytest.fixture
def backings(s3_server, rig):
    return Backings(rig, s3_server)


@pytest.fixture(params=[pytest.param("bare", marks=[pytest.mark.unsanitized, pytest.mark.long]),
                        "cached"])
def view(request, rig):
    return View(rig, is_bare=request.param == "bare")
