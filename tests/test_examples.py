"""Each example runs alone, and gives the figures that are known from elsewhere."""

import ast
import os
import re
import shutil
import subprocess

import pytest

import jaxcens as jc
from tests.support import ROOT, python

SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
PRINTS = {}


def test_every_example_is_listed_and_checked():
    listed = re.findall(r"\.\./examples/(\w+)\.py", (ROOT / "docs/examples.md").read_text())
    assert sorted(listed) == sorted(PRINTS) == [script.stem for script in SCRIPTS]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_is_short_and_uses_only_public_names(script):
    text = script.read_text()
    assert re.findall(r".*jaxcens.*", text) == ["import jaxcens as jc"]
    assert set(re.findall(r"\bjc\.(\w+)", text)) <= set(jc.__all__) and "._" not in text
    imports = ast.Import | ast.ImportFrom
    assert sum(not isinstance(x, imports) for x in ast.parse(text).body[1:]) <= 12


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_runs(script, tmp_path):
    plain = {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}
    code = "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')"
    printed = python(code, script, cwd=tmp_path, env=plain | {"MPLBACKEND": "Agg"}).stdout
    for pattern in PRINTS[script.stem]:
        assert re.search(pattern, printed), printed
    saved = re.findall(r'"(\w+\.(?:png|tex))"', script.read_text())
    assert sorted(path.name for path in tmp_path.iterdir()) == saved
    for table in tmp_path.glob("*.tex") if shutil.which("pdflatex") else ():
        page = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{%s}"
        command = [
            "pdflatex",
            "-halt-on-error",
            "-jobname=page",
            page % table.name + r"\end{document}",
        ]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
