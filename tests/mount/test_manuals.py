"""--help, the man pages, the docs and the completion scripts all tell of the same things."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MANUALS = ROOT / "docs/man"
PROGRAMS = sorted(page.stem for page in MANUALS.glob("*.1"))
DOCS = {"cremafs": "options.md"}


def manual(name):
    return (MANUALS / name).read_text().replace("\\-", "-")


def flags(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


def options_in_help(rig):
    """Maps each name to its default; "" for a switch, and capitals for a value of the user's."""
    return dict(re.findall(r"^  ([a-z_]+)=?(\S*) ", rig.run(rig.build.cremafs, "--help"), re.M))


def test_the_man_page_has_each_option_with_its_default_and_no_other(rig):
    section = re.search(r"\.SH OPTIONS(.*?)\.SH", manual("cremafs.1"), re.DOTALL)[1]
    assert dict(re.findall(r"\.TP\n\.B ([a-z_]+)=?(\S*)", section)) == options_in_help(rig)


def test_the_docs_have_each_option_with_its_default_and_no_other(rig):
    docs = (ROOT / "docs/options.md").read_text()
    tables = re.findall(r"^\| Option \|.*?\n\n", docs, re.M | re.S)
    rows = [row.split("|")[1:3] for table in tables for row in table.splitlines()[2:-1]]
    documented = {name: text for names, text in rows for name in re.findall(r"`(\w+)`", names)}
    options = options_in_help(rig)
    assert documented.keys() == options.keys()
    for name, default in options.items():
        assert default.isupper() or "/" in default or default in documented[name], name


@pytest.mark.unsanitized
@pytest.mark.parametrize("program", PROGRAMS)
def test_each_flag_is_in_the_man_page_the_docs_and_the_completion(rig, program):
    binary = rig.build.directory / "bin" / program
    known = flags(re.sub(r"See also.*", "", rig.run(binary, "--help")))
    described = re.sub(r"\.SH (FILES|EXAMPLE).*", "", manual(f"{program}.1"), flags=re.DOTALL)
    docs = (ROOT / "docs" / DOCS.get(program, f"{program}.md")).read_text()
    assert known == flags(described) != set()
    assert known - {"--help", "--version"} <= flags(docs)
    assert known <= flags((ROOT / f"tools/completion/{program}.bash").read_text())
    assert re.fullmatch(rf"{program} \d+\.\d+\.\d+\nfeatures: {rig.build.features}\n",
                        rig.run(binary, "--version"))


def test_the_rules_pages_have_each_setting():
    table = re.search(r"keywords\[\] = \{(.*?)\};", (ROOT / "src/rules/line.c").read_text(), re.S)
    names = re.findall(r'\{"(\w+)"', table[1])
    assert "ttl" in names
    for name in names:
        assert re.search(rf"^\.BI? {name}\b", manual("cremafs-rules.5"), re.M), name
        assert re.search(rf"`{name}[`=]", (ROOT / "docs/rules.md").read_text()), name


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_each_link_leads_somewhere_and_the_readme_leads_to_each_page():
    readme, pages = ROOT / "README.md", list(ROOT.glob("docs/*.md"))
    for page in [readme, *pages]:
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page, name)
    assert [page for page in pages if f"(docs/{page.name})" not in readme.read_text()] == []


@pytest.mark.unsanitized
def test_the_man_pages_render_without_a_warning(rig):
    result = rig.attempt("man", "--warnings", "--local-file", *MANUALS.iterdir())
    assert (result.returncode, result.stderr) == (0, "")
    assert "cremafs - mount a cached view" in result.stdout


# Splits the line as bash does, and calls the program's completion function.
COMPLETE = r"""
source /usr/share/bash-completion/bash_completion
source "$1"
COMP_LINE=$2 COMP_POINT=${#2}
read -ra COMP_WORDS <<<"${2//=/ = }"
[[ $2 != *' ' ]] || COMP_WORDS+=('')
COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
"_${COMP_WORDS[0]}" 2>/dev/null
printf '%s\n' "${COMPREPLY[@]}"
"""


@pytest.mark.unsanitized
@pytest.mark.parametrize("line, offers", [
    ("cremafs --fore", ["--foreground"]),
    ("cremafs sour", ["source-1"]),
    ("cremafs a b -o expire", ["expire_after_write=", "expire_after_access="]),
    ("cremafs a b -o size=1G,ro,serve", ["1G,ro,serve_stale"]),
    ("cremafs a b -o ro,kernel_cache=a", ["auto", "always"]),
    ("cremafs a b -o rules=source-1/", ["source-1/rules"]),
    ("cremactl un", ["unpin"]),
    ("cremactl top --", ["--interval", "--count"]),
    ("cremactl warm -q source-1/", ["source-1/rules"]),
    ("cremasim --policy crema,l", ["crema,lru"])])
def test_bash_completes(rig, line, offers):
    if not Path("/usr/share/bash-completion/bash_completion").exists():
        pytest.skip("bash-completion is not installed")
    rig.put("rules", b"")
    script = ROOT / f"tools/completion/{line.split()[0]}.bash"
    path = {"PATH": f"{rig.build.directory}/bin:/usr/bin:/bin"}
    assert rig.run("bash", "-c", COMPLETE, "bash", script, line, env=path).split() == offers
