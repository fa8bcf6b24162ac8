"""Promises about the package as a whole, and its manual."""

import re
import shlex
import sys

import pytest

import jaxcens as jc
from jaxcens.cli import main
from tests.support import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_importing_changes_nothing_and_float32_warns_once():
    code = """
import jax, jaxcens as jc
before = dict(jax.config.values)
for name in jc.__all__:
    getattr(jc, name)
assert not jax.live_arrays()
assert before.items() <= jax.config.values.items()
for _ in range(2):
    jc.Weibull(2, 1).sf(1.0)
    jc.sample(jax.random.key(0), jc.Weibull(2, 1), jc.Complete(2))
"""
    assert python(code).stderr.count('jax.config.update("jax_enable_x64", True)') == 1


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    modules = "criteria", "datasets", "plot", "priors", "special"
    names = [name for name in jc.__all__ if name not in modules]
    names += [f"{module}.{name}" for module in modules for name in getattr(jc, module).__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs(page, tmp_path, monkeypatch):
    """Python blocks run in order, and print what their "# prints" comments say; so do commands."""
    monkeypatch.chdir(tmp_path)
    text, printed = page.read_text(), []
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    names = {"__name__": "manual", "print": lambda *x: printed.append(" ".join(map(str, x)))}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(block, names)
        for expected in re.findall(r"# prints (.*)", block):
            assert any(expected in line for line in printed)
    for line in re.findall(r"^jaxcens .*", text, re.M):
        monkeypatch.setattr(sys, "argv", shlex.split(line))
        with pytest.raises(SystemExit) as stop:
            main()
        assert not stop.value.code
