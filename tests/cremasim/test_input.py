"""Formats, packings, the ways that people save text, and bad input."""

import subprocess

import pytest
from cremasim.simulator import SAMPLES, as_text, mixed_keys
from harness.rig import Build

every_format = pytest.mark.parametrize("name", SAMPLES)

WAYS_TO_SAVE = {
    "clean": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: "\ufeff" + text,
    "utf16le": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode("utf-16-le"),
    "utf16be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "utf16 in many chunks": lambda text: ("# \U0001f600\r\n" * 5000 + text).encode("utf-16"),
    "joined": lambda text: text.replace("\n", "\n\ufeff"),
    "wide spaces": lambda text: text.replace(" ", "\u3000").replace("\n", "\u200b\n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \t\n"),
    "comments": lambda text: "# é\n" + text.replace("\n", "\n  # 1 2 3\n"),
    "padding": lambda text: text.replace(" ", "\t ").replace("\n", " \u00a0\n  "),
    "no last newline": lambda text: text.rstrip("\n"),
}


@pytest.fixture(params=["gzip", "xz", "zstd"])
def packer(request):
    Build(request.config.option.build_dir).require(request.param)
    return request.param


def pack(packer, text):
    return subprocess.run([packer, "-c"], input=text.encode(), capture_output=True,
                          check=True).stdout


def requests(sim, trace, *arguments):
    return sim.results(trace, *arguments)[0]["requests"]


@every_format
def test_each_format_gives_the_same_results_however_it_was_saved(sim, name):
    expected = sim.results(SAMPLES["keys"])
    for way, save in WAYS_TO_SAVE.items():
        assert sim.results(save(SAMPLES[name])) == expected, way


@pytest.mark.parametrize("name, header", [("keys", "key"), ("keys", '"page id",'),
                                          ("arc", "start count ignored number")])
def test_a_header_line_is_skipped(sim, name, header):
    assert sim.results(f"# made today\n{header}\n{SAMPLES[name]}") == sim.results(SAMPLES[name])


def test_keys_are_numbers_however_they_are_spelled(sim):
    trace = as_text(["10", "010", "+10", "0xA", '"10"', "10,,", "10.0", "10 # again", "-10",
                     2**64 - 1])
    assert sim.hits(trace, "lru", 8) == 7


def test_packed_traces_are_read_from_a_pipe_a_file_and_joined_streams(sim, packer, tmp_path):
    text = as_text(key * 0x9E3779B97F4A7C15 % 2**64 for key in mixed_keys(1, 20000))
    expected = sim.results(text)
    (tmp_path / "trace").write_bytes(packed := pack(packer, text))
    assert sim.results(packed) == expected
    assert sim.results(b"", path=tmp_path / "trace") == expected
    assert sim.results(pack(packer, text[:999]) + pack(packer, text[999:])) == expected


def test_a_cut_or_damaged_packing_is_an_error(sim, packer):
    packed = pack(packer, SAMPLES["keys"])
    for size in (len(packed) // 2, len(packed) - 1):
        assert "packed data is cut short" in sim.fault("--pages=1", "-", trace=packed[:size])
    checksum = -6 if packer == "gzip" else -3
    damaged = packed[:checksum] + bytes([packed[checksum] ^ 1]) + packed[checksum + 1:]
    assert "packed data is damaged" in sim.fault("--pages=1", "-", trace=damaged)


def test_a_fault_after_the_first_stream_is_not_taken_for_the_end(sim, packer):
    first = pack(packer, as_text(key * 0x9E3779B97F4A7C15 % 2**64 for key in range(20000)))
    second = pack(packer, SAMPLES["keys"])
    for size in (1, 5, 11, len(second) - 1):
        assert "data is cut short" in sim.fault("--pages=1", "-", trace=first + second[:size])
    assert "packed data is damaged" in sim.fault("--pages=1", "-", trace=first + b"x" + second[1:])


def test_a_trace_that_is_packed_twice_is_refused(sim, packer):
    twice = subprocess.run([packer, "-cf"], input=pack(packer, SAMPLES["keys"]),
                           capture_output=True, check=True).stdout
    assert "packed twice" in sim.fault("--pages=1", "-", trace=twice)


def test_unpacking_needs_no_other_program(sim, packer):
    done = sim.run("--pages=1", "-", trace=pack(packer, SAMPLES["keys"]), env={"PATH": "/nowhere"})
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_log_that_fio_wrote_gives_its_reads(sim, tmp_path):
    for rw in ("write", "randread"):  # fio appends the second log to the first
        subprocess.run(["fio", "--name=job", "--size=256k", "--bs=8k", f"--rw={rw}", "--fsync=4",
                        "--write_iolog=log"], cwd=tmp_path, capture_output=True, check=True)
    assert requests(sim, (tmp_path / "log").read_bytes()) == 64


def test_a_range_of_bytes_asks_for_each_page_that_it_overlaps(sim):
    log = "fio version 2 iolog\nf read 4095 2\nf read 0 0\nf wait 100 0\nf trim 0 4096\n"
    assert requests(sim, log) == 2
    assert requests(sim, log, "--page-size=8KiB") == 1


def test_a_recording_sets_the_page_size_unless_the_option_does(sim):
    recording = "# cremafs trace 1 page_size=65536 later=setting\n1 1 2\n"
    assert requests(sim, recording) == 2
    assert requests(sim, recording, "--page-size=4k") == 32
    assert "lru,16,2," in sim.output("--csv", "--policy=lru", "--size=1M", "-", trace=recording)


def test_a_recording_may_be_cut_short_at_either_end(sim):
    expected = sim.results(SAMPLES["cremafs"])
    for tail in ("18", "18 ", "18 4", "18 4 "):
        assert sim.results(SAMPLES["cremafs"] + tail) == expected
    assert sim.results(SAMPLES["cremafs"].split("\n", 1)[1], "--format=cremafs") == expected


@pytest.mark.parametrize("trace, line, cause", [
    ("1\n\n# note\r\n12x\n", 4, '"12x" is not a whole number'),
    ("12x\n1\n", 1, "not a whole number"),
    ("key\nname\n", 2, "not a whole number"),
    ("1\n1.5\n", 2, "not a whole number"),
    ("1,200\n", 1, "pass only the key's column"),
    (f"{2**53}.0\n", 1, "rounded"),
    ("1\n2 3\n", 2, "expected one key"),
    ("1 2 3\n", 1, "--format"),
    (f"{2**64}\n", 1, "does not fit in 64 bits"),
    ("1 1 0 0\n1 1 0\n", 2, "found 3 fields"),
    ("1 -1 0 0\n", 1, "not a whole number"),
    (f"0 {2**24 + 1} 0 0\n", 1, "more than 16777216 pages"),
    (f"{2**64 - 1} 2 0 0\n", 1, "does not fit in 64 bits"),
    ("fio version 4 iolog\n", 1, "versions 2 and 3"),
    ("fio version 2 iolog\nf reed 0 1\n", 2, "fio's actions"),
    (f"fio version 2 iolog\nf read {2**64 - 1} 2\n", 2, "does not fit in 64 bits"),
    ("1\nfio version 2 iolog\n", 2, "keys is being read"),
    ("# cremafs trace 2 page_size=4096\n", 1, "version 1"),
    ("# cremafs trace 1 page_size=0\n", 1, "page_size is 0"),
    ("# cremafs trace 1 page_size=4096\n1 2\n1 2 3\n", 2, "found 2 fields"),
    ("1\n2\0\n", 2, "zero byte"),
    (b"\xff\xfe1\0\n\x002", 2, "UTF-16"),
    ("1\n2\ufeff3\n", 2, "expected one key"),
    pytest.param("1\n" + "0" * 8193, 2, "longer than 8192 bytes", id="long line"),
    (b"1\n\x1b[2J\xff\n", 2, r'"\x1b[2J\xff"'),
])
def test_a_bad_line_is_named_by_its_number(sim, trace, line, cause):
    fault = sim.fault("--pages=1", "-", trace=trace)
    assert fault.startswith(f"cremasim: standard input: line {line}: ")
    assert cause in fault


def test_a_missing_or_empty_trace_is_an_error(sim, packer, tmp_path):
    assert "No such file" in sim.fault("--pages=1", tmp_path / "missing")
    assert "Is a directory" in sim.fault("--pages=1", tmp_path)
    for trace in ("", "key\n# nothing\n", pack(packer, "")):
        assert "holds no reads" in sim.fault("--pages=1", "-", trace=trace)
