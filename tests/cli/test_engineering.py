"""The commands for an engineer's questions, on real data, and the words of their messages."""

import ast
import csv
import re

import numpy as np
import pytest
import typer

import jaxcens as jc
from jaxcens.cli import app, messages
from jaxcens.cli.output import write_csv
from tests.support import ROOT, close, more_cases, outside_file, to_digits

PYTHON = re.compile(
    r"\bjc\.|jaxcens\.\w|\bkey\b|\w\(\)|\b[a-z]+_[a-z]+\b|\bmethod=|\bposterior\b|start="
)


def saved(tmp_path, name):
    """A published data set, as a file."""
    rows = getattr(jc.datasets, name)().rows()
    with (tmp_path / "real.csv").open("w", newline="") as file:
        write_csv(
            file, [{"hours" if k == "time" else k: x for k, x in row.items()} for row in rows]
        )
    return "real.csv"


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def flags_of(command):
    options = typer.main.get_command(app).commands[command].params
    return {flag for option in options for flag in option.opts}


def test_b_lives_and_the_mttf_by_name_and_a_table_that_explains_itself(run, tmp_path):
    flags = "--family", "exponential", "--b", "10", "--mttf", "--level", "0.9", "--csv", "t.csv"
    assert "B10 life" in run("fit", saved(tmp_path, "insulating_fluid"), *flags)
    _, b10, mttf = table(tmp_path / "t.csv")
    mean = float(jc.datasets.insulating_fluid().time_on_test) / 8
    close([b10["estimate"], mttf["estimate"]], [-mean * np.log(0.9), mean])
    about = [mttf[x] for x in ("meaning", "family", "method", "interval", "level", "time_unit")]
    assert about == ["MTTF", "Exponential", "likelihood", "log", "0.9", "hours"]


@more_cases
def test_a_mode_designed_out(run, tmp_path):
    flags = "--family", "exponential", "--causes", "--without", "M1", "--b", "10", "--json"
    spans = run("fit", saved(tmp_path, "shock_absorbers"), *flags)["intervals"]
    exposure = float(jc.datasets.shock_absorbers().time_on_test)
    close(spans["quantile 0.1 without M1"]["estimate"], -np.log(0.9) * exposure / 4)


@more_cases
def test_families_are_compared_and_checked_under_their_terms(run, tmp_path):
    flags = saved(tmp_path, "motor_insulation"), "--terms", "arrhenius(temp)"
    best, *others = run("compare", *flags, "--json")["ranking"]
    to_digits(best["aic"], "298.509")
    assert len(others) == 3
    checks = run("check", *flags, "--json", "--plot", "p.png")["checks"]
    assert [x["answer"] for x in checks] == ["no sign against", "no", "no", "no sign against"]
    assert "activation energy (eV)" in run("fit", *flags)


@more_cases
def test_groups_by_a_test_and_a_ratio(run, tmp_path):
    flags = "--by", "temp", "--family", "exponential", "--interval", "log", "--plot", "p.png"
    found = run("groups", saved(tmp_path, "motor_insulation"), *flags, "--json")
    data = jc.datasets.motor_insulation()
    exposures = np.bincount(
        data.covariates["temp"].astype(int), data.times * (data.failed + data.removed)
    )
    none, first, second, _ = found["groups"]
    ratio = exposures[190] / 5 / (exposures[170] / 7)
    close(
        [second["ratio"], second["upper"]],
        ratio * np.exp([0, 1.959964 * (1 / 5 + 1 / 7) ** 0.5]),
        1e-6,
    )
    assert "estimate" not in none and "ratio" not in first
    close(found["checks"][0]["p_value"], jc.log_rank(data, "temp").p_value)


@more_cases
def test_a_forecast(run, tmp_path):
    flags = "--family", "exponential", "--within", "2000", "--periods", "2", "--plot", "p.png"
    found = run("forecast", saved(tmp_path, "shock_absorbers"), *flags, "--json", "--csv", "t.csv")
    rate = 11 / float(jc.datasets.shock_absorbers().time_on_test)
    close(found["expected"], -27 * np.expm1(-rate * np.array([2000, 4000])))
    assert found["lower"][1] < found["expected"][1] < found["upper"][1]
    assert [(x["units"], x["method"]) for x in table(tmp_path / "t.csv")] == [
        ("27", "bootstrap")
    ] * 2


@more_cases
def test_a_report_has_its_command_and_the_warnings_on_the_way(run, tmp_path):
    flags = "--family", "exponential", "--interval", "log", "--title", "A & B", "--out", "r.html"
    assert "the B10 life" in run("report", saved(tmp_path, "motor_insulation"), *flags)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert (
        "jaxcens report real.csv --family exponential --interval log --title &#39;A &amp; B" in page
    )
    assert page.count("so they are pooled. --terms") == 1
    assert "use --interval calibrated" not in page  # 17 failures are enough for one parameter


@more_cases
def test_a_design_as_a_run_sheet_and_as_a_page(run, tmp_path):
    flags = "design", "--family", "weibull shape=1 scale=1", "--n", "6", "--m", "2"
    shown = run(*flags, "--run-sheet", "--unit", "days", "--level", "0.9", "--report", "r.html")
    assert "withdraw 4 of the 5 running" in shown and "(90% confidence" in " ".join(shown.split())
    assert "withdraw 4 of the 5 running" in (tmp_path / "r.html").read_text("utf-8")
    assert "--run-sheet" in run(*flags)


@pytest.mark.slow
def test_the_bearing_cages_from_their_file(run, tmp_path):
    file = str(outside_file("data/real/smrd-BearingCage"))
    found = run("forecast", file, "--within", "300", "--level", "0.9", "--json")
    to_digits(found["expected"][0], "5.05821")
    assert (found["units"], found["lower"], found["upper"]) == (1697, [1], [12])
    assert "fail by 3,900 hours" in run("report", file)


UNIT_LIFE = "--family", "exponential rate=1"


@pytest.mark.parametrize(
    "words",
    [
        ("quantile", "plasma_myeloma"),
        ("compare", "none.csv"),
        ("check", "none.csv"),
        ("report", "none.csv", "--out", "r.pdf"),
        ("fit", "odd.csv"),
        ("fit", "ball_bearings", "--b", "100"),
        ("fit", "ball_bearings", "--without", "seal"),
        ("fit", "ball_bearings", "--terms", "volts"),
        ("fit", "ball_bearings", "--terms", "exp(volts)"),
        ("forecast", "ball_bearings"),
        ("groups", "ball_bearings", "--by", "lot"),
        ("design", "--given", "odd.csv", "--m", "1", *UNIT_LIFE),
        ("design", "--n", "5", "--m", "2", "--sure", "0.9", *UNIT_LIFE),
        ("design", "--reliability", "0.9", "--at", "1", "--n", "3"),
        ("design", "--reliability", "0.9", "--at", "1", "--n", "3", "--duration", "2"),
        ("design", "--plan", "1, 1", *UNIT_LIFE),
        ("time", "--plan", "binomial n=9000 m=20 p=0.1", *UNIT_LIFE),
        ("simulate", "--plan", "inspections n=9 times=1,2 size=2", *UNIT_LIFE),
    ],
    ids=" ".join,
)
def test_a_message_asks_for_no_python_and_for_no_flag_that_is_lacking(run, tmp_path, words):
    (tmp_path / "none.csv").write_text("hours,status\n600,S\n900,S\n")
    (tmp_path / "odd.csv").write_text("time,status\n5,1\n8,2\n9,2\n")
    message = run(*words, status=1)
    assert not PYTHON.search(message), message
    assert set(messages.FLAG.findall(message)) <= flags_of(words[0])


def test_advice_follows_the_command():
    advice = "name it with the option event or censored. Or use method 'profile', or a posterior"
    said = {}
    for command in ("fit", "design"):
        messages.begin(lambda command=command: flags_of(command))
        said[command] = messages.reworded(advice)
    assert said["fit"].endswith("(--event, --censored). Or use --interval profile, or --prior")
    assert "(--event, --censored-column)" in said["design"] and "--interval" not in said["design"]


def test_every_rewording_has_a_last_resort_and_a_message_to_act_on():
    def texts(node):
        if isinstance(node, ast.JoinedStr):  # each value stands as one that several patterns take
            for value in ("1", "profile"):
                yield "".join(
                    x.value if isinstance(x, ast.Constant) else value for x in node.values
                )
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value

    files = (x for x in (ROOT / "jaxcens").rglob("*.py") if x.parent.name != "cli")
    nodes = (node for x in files for node in ast.walk(ast.parse(x.read_text("utf-8"))))
    source = "\n".join(text for node in nodes for text in texts(node))
    assert [x for x in messages.REWORDINGS if not re.search(x, source, re.M)] == []
    assert not any(messages.FLAG.search(x[-1]) for x in messages.REWORDINGS.values())
