"""Runs the examples of each page, in order, and follows its links."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer.main
from typer.testing import CliRunner

from qvqa import load_config
from qvqa.cli.commands import app

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": ROOT / "README.md"} | {
    page.relative_to(ROOT / "docs").as_posix(): page for page in sorted(ROOT.glob("docs/**/*.md"))
}
# The other pages' commands take minutes or need an account, so they are only parsed.
PAGES_WITH_QUICK_COMMANDS = ["README.md", "command-line.md", "scans.md", "tutorial.md"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", text_of(name), re.DOTALL | re.MULTILINE)


def commands(name):
    lines = "".join(blocks(name, "sh|bash|console")).replace("\\\n", " ")
    found = re.findall(r"^(?:\$ )?(?:\.venv/bin/)?qvqa (.*)", lines, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in found]


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_examples_run(name):
    Path("page.py").write_text("\n".join(blocks(name, "python")), encoding="utf-8")
    assert runpy.run_path("page.py", run_name="__main__").keys() & {"qvqa", "upoqa"}


@pytest.mark.parametrize("name", [name for name in PAGES if commands(name)])
def test_commands_work(name):
    for words in commands(name):
        if name in PAGES_WITH_QUICK_COMMANDS and not re.search("ibm|--scheduler", " ".join(words)):
            run = CliRunner().invoke(app, words, catch_exceptions=False)
            assert run.exit_code == 0, (words, run.output)
        else:
            context = typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])
            load_config("h2-curve" if words[0] == "scan" else "h2", context.params.get("overrides") or ())


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "toml")])
def test_configs_load(name):
    for text in blocks(name, "toml"):
        molecule = "" if "[molecule]" in text else '\n[molecule]\natoms = "H 0 0 0; H 0 0 0.735"\n'
        Path("page.toml").write_text(text + molecule, encoding="utf-8")
        assert load_config("page.toml").geometries()


def test_the_table_shown_is_the_one_printed():
    (table,) = blocks("command-line.md", "text")
    printed = CliRunner().invoke(app, ["run", "h2"], catch_exceptions=False).stdout
    # The order and the signs of equal coefficients are left to rounding.
    shown, found = ([line.split()[:-2] for line in text.splitlines()[3:6]] for text in (table, printed))
    for row, printed_row in zip(shown, found, strict=True):
        assert row[:2] == printed_row[:2]
        assert [*map(float, row[2:])] == pytest.approx([*map(float, printed_row[2:])], abs=1.5e-4)


def test_links_lead_to_files_and_headings():
    broken = []
    for name, page in PAGES.items():
        for file, heading in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text_of(name)):
            target = page.parent / file if file else page
            if not target.exists() or (heading and heading not in anchors(target)):
                broken.append(f"{name}: {file}#{heading}")
    assert broken == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
