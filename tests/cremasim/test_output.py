"""The command line, the reports, the plot and the progress line."""

import os
import pty
from xml.etree import ElementTree

import pytest
from cremasim.simulator import SAMPLES

TRACE = "1\n2\n1\n3\n1\n2\n1\n2\n"
SVG = "{http://www.w3.org/2000/svg}"


def test_json_has_the_promised_keys_and_crema_is_the_default(sim):
    assert sim.results(TRACE, policy="lru", pages="2") == [
        {"policy": "lru", "pages": 2, "requests": 8, "hits": 4, "hit_ratio": 0.5}]
    assert '"policy": "crema"' in sim.output("--json", "--pages", "2", "-", trace=TRACE)


def test_csv_has_a_row_for_each_policy_and_size(sim):
    assert sim.output("--csv", "--policy=lru,wtinylfu:2.5%", "--pages=1,3", "-", trace=TRACE) == (
        "policy,pages,requests,hits,hit_ratio\n"
        "lru,1,8,0,0.000000000\nlru,3,8,5,0.625000000\n"
        "wtinylfu:2.5,1,8,0,0.000000000\nwtinylfu:2.5,3,8,5,0.625000000\n")


def test_the_table_has_a_column_for_each_policy(sim):
    assert sim.output("-", "--policy=lru,opt", "--size=8k,12KB", trace=TRACE) == (
        "8 requests for 3 distinct pages\n\n"
        "       pages      lru      opt\n"
        "           2   50.00%   50.00%\n"
        "           3   62.50%   62.50%\n")


def test_automatic_sizes_rise_to_the_whole_trace(sim):
    results = sim.results(SAMPLES["keys"], policy="lru", pages="auto")
    sizes = [result["pages"] for result in results]
    assert sizes == sorted(set(sizes)) and len(sizes) > 10
    assert sizes[-1] == len(set(SAMPLES["keys"].split()))


def test_the_plot_draws_each_policy_in_order_of_size_under_any_name(sim, tmp_path):
    path = tmp_path / os.fsdecode(b"<b>&\xc3\xa9\xff\n")
    path.write_text(TRACE)
    sim.output("--policy=lru,opt", "--pages=4,1,2", "--svg", tmp_path / "plot.svg", path)
    svg = ElementTree.parse(tmp_path / "plot.svg")
    labels = [text.text for text in svg.iter(f"{SVG}text")]
    assert {r"Hit ratio on <b>&é\xff\x0a (8 requests)", "lru", "opt"} <= set(labels)

    lru, _ = svg.iter(f"{SVG}polyline")
    xs, ys = zip(*(map(float, point.split(",")) for point in lru.get("points").split()))
    assert xs[1] - xs[0] == xs[2] - xs[1] > 0
    assert (ys[0] - ys[1]) / (ys[0] - ys[2]) == pytest.approx(0.5 / 0.625)


def test_a_plot_of_one_point_can_go_to_standard_output(sim):
    svg = ElementTree.fromstring(sim.output("--pages=2", "--svg=-", "-", trace=TRACE))
    assert 0 < float(svg.find(f"{SVG}circle").get("cx")) < float(svg.get("width"))


def test_the_plot_never_overwrites_the_trace(sim, tmp_path):
    (tmp_path / "trace").write_text(TRACE)
    assert "overwrite" in sim.fault("--pages=2", "--svg", f"{tmp_path}/./trace", tmp_path / "trace")


def test_a_failed_write_is_an_error(sim):
    with open("/dev/full", "wb") as full:
        for done in (sim.run("--pages=2", "-", trace=TRACE, stdout=full),
                     sim.run("--pages=2", "--svg=/dev/full", "-", trace=TRACE)):
            assert done.returncode == 1 and b"No space left" in done.stderr


def test_a_terminal_shows_progress_and_is_left_clean(sim):
    screen, terminal = pty.openpty()
    sim.run("--pages=2,3", "-", trace=TRACE, stderr=terminal, check=True)
    os.write(terminal, b"$")
    shown = b""
    while not shown.endswith(b"$"):
        shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert b"reading" in shown and b"run 2 of 2, crema at 3 pages" in shown
    assert shown.endswith(b"\r\x1b[K$")


@pytest.mark.parametrize("arguments, cause", [
    ("--pages=1", "name a trace"),
    ("-", "--pages"),
    ("--pages=1 a -- b", "one trace at a time"),
    ("- --pages", "--pages needs a value"),
    ("--pages=1 --colour -", "--colour"),
    ("--pages=1 -xy -", "-xy"),
    ("--pages=0 -", '"0"'),
    ("--pages=1,,2 -", '""'),
    ("--pages=-1 -", '"-1"'),
    (f"--pages={2**64} -", "2^64-1"),
    pytest.param(f"--pages={'1,' * 1000}1 -", "more than 1000 sizes", id="many sizes"),
    ("--pages=1 --size=1M -", "only one of"),
    ("--size=1X -", "not a size"),
    ("--size=99999999T -", "64 bits"),
    ("--pages=1 --page-size=2G -", "above 1G"),
    ("--pages=1 --policy=mru -", '"mru" is not crema'),
    ("--pages=1 --policy=wtinylfu:0 -", "above 0"),
    ("--pages=1 --policy=wtinylfu:nan -", "above 0"),
    (f"--pages=1 --policy={'lru,' * 16}lru -", "more than 16 policies"),
    ("--pages=1 --format=csv -", '"csv" is not auto'),
    ("--pages=1 --csv --json -", "only one of"),
    ("--pages=1 --json --svg=- -", "name a file"),
])
def test_a_bad_command_line_gets_one_line_with_the_cause(sim, arguments, cause):
    assert cause in sim.fault(*arguments.split(), status=2)


def test_a_size_below_one_page_is_refused(sim):
    assert "less than one page" in sim.fault("--size=100", "-", trace=TRACE)


def test_help_and_version_need_no_trace(sim):
    assert sim.output("--help").startswith("Usage: cremasim")
    assert sim.output("--version").startswith("cremasim ")
