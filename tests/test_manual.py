"""The manual runs, prints what it shows, and covers the package."""

import re
import shlex
import shutil
import subprocess
import sys
from collections import namedtuple

import matplotlib.pyplot as plt
import pytest

import jaxcens as jc
from jaxcens.cli import main
from tests.support import ROOT, close

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|sh)\n((?:(?!```).)*)```\n(?:\n```text\n(.*?)```)?", re.S)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")
Block = namedtuple("Block", "language printed shown comments")


def same_output(actual, shown):
    """The words are equal, and the decimals to 0.1%, since searches differ between machines."""
    actual, shown = (NUMBER.split(" ".join(text.split())) for text in (actual, shown))
    assert actual[::2] == shown[::2]
    close([float(x) for x in actual[1::2]], [float(x) for x in shown[1::2]], 1e-3)


def run_blocks(text, monkeypatch, capsys):
    """Run a page's Python blocks in order, and its commands."""
    names = {"__name__": "manual"}
    for language, code, shown in BLOCK.findall(text):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^jaxcens .*", code, re.M):
            monkeypatch.setattr(sys, "argv", shlex.split(line))
            with pytest.raises(SystemExit) as stop:
                main()
            assert not stop.value.code
        yield Block(language, capsys.readouterr().out, shown, re.findall(r"# prints (.*)", code))
    plt.close("all")


def test_the_reference_covers_every_public_name():
    lines = (ROOT / "docs/reference.md").read_text().splitlines()
    text = " ".join(line.split("|")[1] for line in lines if line.startswith("|"))
    modules = "criteria", "datasets", "plot", "priors", "special"
    names = [name for name in jc.__all__ if name not in modules]
    names += [f"{module}.{name}" for module in modules for name in getattr(jc, module).__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_shows_what_it_prints(page, tmp_path, monkeypatch, capsys):
    """Output stands in a text block after the code, or in "# prints" comments within it."""
    monkeypatch.chdir(tmp_path)
    for table in (ROOT / "docs").glob("*.csv"):
        shutil.copy(table, tmp_path)
    for block in run_blocks(page.read_text(), monkeypatch, capsys):
        assert all(comment in block.printed for comment in block.comments), block.printed
        if block.shown or (block.language == "python" and not block.comments):
            same_output(block.printed, block.shown)


RELEASED_PAGES = {
    "3a5c0f3": "analysing commands extending planning studies",
    "79ea878": "analysing bayes commands designing extending models planning studies walkthrough",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        f"{release}:{page}.md"
        for release, pages in RELEASED_PAGES.items()
        for page in ("README", *(f"docs/{name}" for name in pages.split()))
    ],
)
def test_the_code_of_a_released_manual_still_runs(page, tmp_path, monkeypatch, capsys):
    command = ["git", "-C", ROOT, "show", page]
    shown = shutil.which("git") and subprocess.run(command, capture_output=True, text=True).stdout
    if not shown:
        pytest.skip("the release is not in this checkout's history")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/pumps.csv", tmp_path)
    blocks = list(run_blocks(shown, monkeypatch, capsys))
    assert blocks and all(comment in x.printed for x in blocks for comment in x.comments)
