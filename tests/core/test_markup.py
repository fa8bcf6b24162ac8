import shutil
import subprocess

import pytest

import jaxcens as jc
from jaxcens.core.reporting.report import Table
from tests.support import FLUID, KEY

NASTY = r"[a_b] 5% & $x$ #{\input} ~^ <|> λ*"
TABLE = Table("", [{"name": NASTY, "x": -1.5e-7}, {"name": "b", "x": float("nan")}], [NASTY], {})


def test_latex_escapes_text_and_sets_numbers():
    lines = TABLE.to_latex().splitlines()
    assert lines[:4] == [r"\begin{tabular}{lr}", r"\toprule", r"name & x \\", r"\midrule"]
    assert lines[4] == (
        r"{[}a\_b] 5\% \& \$x\$ \#\{\textbackslash{}input\} \textasciitilde{}\textasciicircum{} "
        r"\textless{}\textbar{}\textgreater{} $\lambda${*} & $-1.5\times 10^{-7}$ \\"
    )


def test_markdown_keeps_its_columns():
    lines = TABLE.to_markdown().splitlines()
    assert lines[:2] == ["| name | x |", "| --- | ---: |"]
    assert lines[2].replace(r"\|", "").count("|") == 3


def test_no_row_is_left_out():
    data = jc.LifeTest(range(1, 101))
    assert len(data.to_pandas()) == data.to_latex().count(r"\\") - 1 == 100


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(tmp_path):
    methods = {NASTY: "likelihood", "SE": jc.Bayes(jc.priors.Gamma(1, 1))}
    grid = jc.study(KEY, jc.Exponential(1.0), jc.TypeII(9, 5), 100, estimators=methods)
    body = "".join(x.to_latex(NASTY) for x in (TABLE, grid, grid["SE"], jc.fit(jc.Weibull, FLUID)))
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(head + body + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout
