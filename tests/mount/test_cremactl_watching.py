"""stats, reset, advise, and what cremactl draws in a real terminal."""

import json
import os
import random
import re
import signal
import subprocess

import pytest

from harness.files import MIB, PAGE, noise, opened, read_at, read_in_blocks
from harness.steering import HOSTILE_NAMES, Terminal
from harness.waiting import wait_until

DATA = noise(2 * MIB)


@pytest.fixture
def mount(rig):
    rig.put("folder/file", DATA)
    return rig.mount(ttl="1h", kernel_cache="never")


def top(rig, mount, **options):
    rig.build.require("ncurses")
    terminal = Terminal(rig, rig.build.cremactl, "top", "-i", "100ms", mount.path, **options)
    terminal.wait_for("Hit ratio")
    return terminal


def test_stats_tells_people_and_scripts_what_the_stats_file_has(ctl, mount):
    for _ in range(4):
        read_in_blocks(mount / "folder/file")
    text = ctl("stats", mount / "folder")
    assert text.startswith(f"{mount.path} caches ")
    assert "75.0%  (1,536 hits, 512 misses)" in text and "2.0 MiB of 64.0 MiB used" in text
    assert "tier" not in text
    figures, direct = ctl.json("stats", mount), mount.stats()
    assert list(figures) == list(direct)
    assert (figures["hit_ratio"], figures["hits"]) == (0.75, direct["hits"])


@pytest.mark.unsanitized
def test_reset_counts_from_zero_and_keeps_the_cache(ctl, mount):
    read_in_blocks(mount / "folder/file")
    ctl("reset", mount)
    assert ctl.json("advise", mount)["requests"] == 0
    read_in_blocks(mount / "folder/file")
    figures = ctl.json("stats", mount)
    assert (figures["hits"], figures["misses"], figures["backing_reads"]) == (512, 0, 0)
    assert {forecast["hit_ratio"] for forecast in ctl.json("advise", mount)["forecasts"]} \
        <= {1, None}


@pytest.mark.unsanitized
def test_watching_works_while_the_backing_hangs(rig, ctl):
    mount = rig.mount(ttl=0)
    rig.slow.send("stall all")
    for words in (["stats"], ["advise"], ["reset"], ["top", "-i", "0.1"]):
        ctl(*words, mount)


@pytest.mark.unsanitized
def test_advise_agrees_with_cremasim_on_the_same_reads(rig, ctl):
    rig.put("file", bytes(32 * MIB))
    trace = rig.new_path("trace")
    mount = rig.mount(backing=rig.source, size="4M", kernel_cache="never", ttl="1h", trace=trace)
    assert "Run the workload" in ctl("advise", mount)
    choices = random.Random(1)
    with opened(mount / "file") as fd:
        for _ in range(5000):
            os.pread(fd, 8 * PAGE, int(1024 * choices.random() ** 3) * 8 * PAGE)
    forecasts = ctl.json("advise", mount)["forecasts"]
    text = ctl("advise", mount)
    assert re.search(r"\nnow +4.0 MiB", text) and "More memory would help" in text
    ctl("resize", mount, "16M")
    assert ctl.json("advise", mount)["forecasts"][-1]["size_bytes"] == 128 * MIB
    mount.stop()

    sizes = [forecast["size_bytes"] for forecast in forecasts]
    assert sizes == [MIB << doublings for doublings in range(6)]
    simulated = json.loads(
        rig.run(rig.build.cremasim, "--json", "--size", ",".join(map(str, sizes)), trace))
    for forecast, run in zip(forecasts, simulated, strict=True):
        assert forecast["hit_ratio"] == pytest.approx(run["hit_ratio"], abs=0.03)


@pytest.mark.unsanitized
def test_advise_sees_when_less_memory_would_do(ctl, mount):
    for _ in range(10):
        read_in_blocks(mount / "folder/file")
    assert "Less memory would do: 8.0 MiB" in ctl("advise", mount)


def test_top_prints_plain_frames_when_not_on_a_terminal(rig, ctl, mount):
    rig.put("cool", DATA[:MIB // 4])
    for name in ("cool", "folder/file"):
        read_in_blocks(mount / name)
    text = ctl("top", "-i", "0.1", "--count", "2", mount)
    assert text.replace("\n", "").isprintable()
    assert re.findall(r"100.0% +(\S+ .iB) +(\S+)", text) == 2 * [("2.0 MiB", "folder/file"),
                                                                 ("256 KiB", "cool")]
    assert ctl("top", "-i", "0.1", mount).count("Hit ratio") == 1


@pytest.mark.parametrize("locale, miss, hit", [("C.UTF-8", "▁", "█"), ("C", "_", "#")])
def test_top_draws_the_hit_ratio_over_time_until_q(rig, mount, locale, miss, hit):
    terminal = top(rig, mount, locale=locale)
    read_in_blocks(mount / "folder/file")
    terminal.wait_for(lambda screen: "- now, 0.0% over" in screen)
    read_in_blocks(mount / "folder/file")
    # All in one wait, since a capture may show a frame that is half drawn.
    parts = ["50.0% over", rf"\n +100% \S +{hit}", rf"\n +0% \S +{miss}+ *{hit}", "protected",
             "probation", "window", "2.0 MiB of 64.0 MiB", "p99", "folder/file"]
    screen = terminal.wait_for(lambda screen: all(re.search(part, screen) for part in parts))
    assert screen.isascii() == (locale == "C")
    terminal.press("q")
    assert "Hit ratio" not in terminal.wait_for("status 0")
    assert (terminal.state("alternate_on"), terminal.state("cursor_flag")) == ("0", "1")


def test_top_shows_the_rates_and_latency_of_one_interval(rig, ctl, mount):
    read_at(mount / "folder/file", PAGE, MIB)
    rig.slow.send("latency read 100ms")
    process = rig.start([ctl.program, "top", "-i", "0.2", "-n", "4", mount],
                        stdout=subprocess.PIPE, text=True)
    process.stdout.readline()
    process.send_signal(signal.SIGSTOP)  # so that the reads fall in one interval
    for _ in range(4):
        read_at(mount / "folder/file", 4 * PAGE, MIB // 2)
    process.send_signal(signal.SIGCONT)
    text = process.communicate()[0]
    rates = re.search(r"75.0% now.*\n\w+ +(\S+) KiB/s read, (\S+) KiB/s from the backing", text)
    assert float(rates[1]) == pytest.approx(4 * float(rates[2]), rel=0.05)
    assert float(re.search(r"reads/s of (\S+) ms each", text)[1]) >= 100


def test_top_and_stats_show_each_tier(rig, ctl):
    rig.build.require("ncurses")
    rig.put("file", DATA)
    mount = rig.mount(size="1M", kernel_cache="never", **rig.disk_tier(), **rig.shared_tier())
    ctl("warm", mount)
    terminal = Terminal(rig, ctl.program, "top", "-i", "0.1", mount.path)
    terminal.wait_for("Shared    1 of 1 servers up")
    terminal.wait_for(lambda screen: read_in_blocks(mount / "file")
                      and "Disk      2.0 MiB of 128 MiB, 100.0% hits" in screen)
    text = ctl("stats", mount)
    assert "Disk tier   2.0 MiB of 128 MiB" in text and "Shared tier 1 of 1 servers up" in text


def test_top_follows_the_terminal_down_to_one_cell_and_back(rig, mount):
    name = "長い名前" * 12 + "-end"
    rig.put(name, DATA)
    terminal = top(rig, mount)
    read_in_blocks(mount / name)
    terminal.resize(40, 10)
    terminal.wait_for(lambda screen: "MISSED" not in screen
                      and re.search(r"B  \.\.\.[長い名前]{11}-end\n", screen))
    terminal.resize(5, 2)
    terminal.wait_for("crema\nHit")
    terminal.resize(1, 1)
    terminal.wait_for(lambda screen: not screen.strip())
    terminal.resize(200, 50)
    terminal.wait_for(name)
    terminal.press("C-c")
    terminal.wait_for("status ")
    assert terminal.state("alternate_on") == "0"


def test_names_cannot_steer_the_terminal(rig, mount):
    terminal = top(rig, mount, rows=40)
    title = terminal.state("pane_title")
    for name in HOSTILE_NAMES:
        rig.put(name, DATA)
        read_in_blocks(mount / name)
    for shown in ("%s%n", r"title\x1b]0;owned\x07", r"two\x0alines", r"\xe2\x80\xaeexe",
                  r"latin\xe9"):
        terminal.wait_for(shown)
    assert terminal.state("pane_title") == title


@pytest.mark.unsanitized
def test_top_needs_no_keyboard_and_ends_with_its_terminal_even_under_nohup(rig, ctl, mount):
    rig.build.require("ncurses")
    pid_path = rig.new_path("pid")
    script = 'trap "" HUP; echo $$ >"$0"; exec "$@" </dev/null'
    terminal = Terminal(rig, "sh", "-c", script, pid_path, ctl.program, "top", mount.path)
    terminal.wait_for("MISSED")
    pid = int(pid_path.read_text())
    rig.watch(pid)
    terminal.resize(40, 10)
    terminal.wait_for("READ/s  HOTTEST")
    terminal.tmux("kill-server")
    wait_until(lambda: not os.path.exists(f"/proc/{pid}/exe"), "top to end")


def test_top_keeps_no_mount_busy_and_says_when_it_has_gone(rig, mount):
    terminal = top(rig, mount, columns=150)
    while rig.attempt("fusermount3", "-u", mount).returncode:  # a sample holds it for a moment
        pass
    assert mount.wait() == 0
    assert "no longer mounted" in terminal.wait_for("status 1")


@pytest.mark.unsanitized
def test_top_outlives_a_stopped_daemon(rig, mount):
    terminal = top(rig, mount)
    mount.process.send_signal(signal.SIGSTOP)
    try:
        terminal.wait_for("no answer for")
        terminal.press("q")
        terminal.wait_for("status 0")
    finally:
        mount.process.send_signal(signal.SIGCONT)


@pytest.mark.unsanitized
@pytest.mark.parametrize("term", ["dumb", "no-such-terminal"])
def test_top_prints_plain_text_on_a_terminal_that_it_cannot_draw_on(rig, mount, term):
    assert "HOTTEST FILES" in top(rig, mount, term=term).wait_for("status 0")


def test_warm_shows_a_progress_bar_on_a_terminal_and_clears_it(rig, ctl, mount):
    rig.put("last", DATA)
    rig.slow.send("stall read file=last")
    terminal = Terminal(rig, ctl.program, "warm", mount.path, columns=50)
    screen = terminal.wait_for("██████████··········  50.0%  2.0 MiB of 4.0 MiB")
    assert len(screen.strip().splitlines()) == 1
    rig.slow.send("heal")
    assert terminal.wait_for("status 0").startswith("Warmed 2 files, 4.0 MiB")
