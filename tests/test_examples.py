"""Each example runs alone, and prints the figures that it should."""

import ast
import os
import re
import shutil
import subprocess

import pytest

import jaxcens as jc
from tests.support import ROOT, python

SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
# The fits, true values and coverages are known from elsewhere. The rest only guard against change.
PRINTS = {
    "accelerated_test": [r"0\.837939", r"159\.13\d +31 ", r"220 +9 "],
    "best_rule": ["2, 4, 1, 0, 3", r"is 90\.9% as efficient"],
    "competing_risks": ["n = 80: 40 failures", r"shape +1\.5 .* wald +0\.9[45]", "\n0 fits failed"],
    "first_failure": [r"true entropy is 1\.4801", r"H +150 +20 "],
    "inspections": [r"shape +1\.22969", r"are [78]\d% as efficient"],
    "new_family": [r"Chen +2 +-233\.168", r"Weibull +2 +-241\.002"],
    "numpyro_model": [r"shape +1\.[6-9]\d", "divergences: 0"],
    "optax_design": [r"after 0\.[67]\d"],
    "prediction": [r"calibrated +0\.9 +9\.0", r"credible +0\.9 +8\.678"],
    "simulation_table": ["LINEX MSE", r"R +80 +60 +\(20, 0\*59\)"],
    "step_stress": ["then 220 from 46", "is 22798 hours"],
    "stress_strength": [r"true chance is 0\.8000", r"\nR +0\.8 .* log +0\.9[345]"],
    "two_parameter_exponential": [rf"{x} .* exact +0\.9[45]" for x in ("rate", "threshold")],
}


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
