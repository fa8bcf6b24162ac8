import csv
import io
import math
import os
import sys
import types

import pytest

import jaxcens as jc
from jaxcens.cli import parsing
from jaxcens.cli.output import write_csv
from tests.support import ROOT, SAMPLES, close, more_cases, outside_file, python, to_digits

LIFE = "--family", "weibull shape=1 scale=1"


@more_cases
def test_signed_times(run, tmp_path):
    (tmp_path / "strengths.csv").write_text("time\n-3\n0\n1\n6\n")
    result = run("fit", "strengths.csv", "--family", "normal", "--signed", "--at", "-2", "--json")
    close(list(result["params"].values()), [1, math.sqrt(10.5)])
    assert "option signed" in run("fit", "strengths.csv", "--family", "normal", status=1)
    assert "positive times" in run("fit", "strengths.csv", "--signed", status=1)


def test_fit(run, tmp_path):
    result = run("fit", "insulating_fluid", "--family", "weibull", "--json")
    assert (result["family"], result["converged"], result["n"]) == ("weibull", True, 19)
    close(
        [*result["params"].values(), result["log_likelihood"]],
        [0.974323, 9.225424, -25.65032],
        1e-6,
    )
    shown = run("fit", "insulating_fluid", "--quantile", "0.1", "--csv", "t.csv", "--plot", "p.png")
    assert "n = 19: 8 failures, 11 withdrawn" in shown
    rows = list(csv.DictReader(io.StringIO((tmp_path / "t.csv").read_text())))
    assert [row["quantity"] for row in rows] == ["shape", "scale", "quantile 0.1"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_small_test_is_cautioned_and_then_calibrated_with_no_seed(run):
    asked = "fit", str(ROOT / "docs/pumps.csv"), "--quantile", "0.1", "--level", "0.9"
    assert "use --interval calibrated" in " ".join(run(*asked).split())
    result = run(*asked, "--side", "lower", "--interval", "calibrated", "--json")
    close(result["intervals"]["quantile 0.1"]["lower"], 652, 0.015)  # 400,000 runs in NumPy


def test_a_fit_without_a_maximum_fails_with_valid_json(run, tmp_path):
    (tmp_path / "one.csv").write_text("90\n40+\n60+\n85+\n")
    assert "shape runs off" in run("fit", "one.csv", status=1)
    result = run("fit", "one.csv", "--json", status=1)
    assert (result["converged"], result["stderr"]["shape"]) == (False, None)


def test_bounds_when_nothing_failed(run, tmp_path):
    (tmp_path / "none.csv").write_text("hours,status,count\n600,S,8\n900,S,5\n")
    assert "hold all the parameters but one" in run("fit", "none.csv", status=1)
    shown = run("fit", "none.csv", "--fix", "shape=2", "--at", "500", "--plot", "p.png")
    assert "Weibayes" in shown
    assert "1520.95" in shown
    scale = run("fit", "none.csv", "--fix", "shape=2", "--json")["intervals"]["scale"]
    assert (scale["side"], scale["upper"]) == ("lower", None)


def test_fit_reads_what_simulate_writes(run, tmp_path):
    plan = "--plan", "hybrid removals=0*4, 10, 0*3 threshold=0.4"
    drawn = run("simulate", *LIFE, *plan, "--json")
    (tmp_path / "test.csv").write_text(run("simulate", *LIFE, *plan))
    total = sum(t * (r + d) for t, r, d in zip(*drawn.values(), strict=True))
    result = run("fit", "test.csv", "--fix", "shape=1", "--json")
    close(result["params"]["scale"], total / sum(drawn["failed"]))
    assert result["n"] == 18


@pytest.mark.slow
def test_the_other_commands(run):
    assert run("quantile", "insulating_fluid", "--p", "0.25", "--level", "0.9", "--json")[
        "ranks"
    ] == [2, 7]
    ranking = run("compare", "insulating_fluid", "--family", "Weibull", "--family", "exp", "--json")
    assert [row["family"] for row in ranking["ranking"]] == ["Exponential", "Weibull"]
    timing = run("time", *LIFE, "--plan", "0*4, 10", "--json")
    close(timing["expected_time"], sum(1 / g for g in range(11, 16)))
    study = run("study", "--family", "exponential rate=1", "--plan", "type2 n=20 m=11", "--json")
    assert abs(study["bias"]["rate"] - 0.1) < 0.005
    design = run("design", *LIFE, "--n", "15", "--m", "5", "--max-time", "0.917", "--json")
    assert (design["removals"], design["proven"]) == ([0, 7, 1, 0, 2], True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("fit", "absent.csv"), "neither a file nor a data set"),
        (("fit", "ball_bearings", "--family", "cauchy"), "unknown family"),
        (("fit", "ball_bearings", "--fix", "size=1"), "'size'"),
        (("fit", "ball_bearings", "--fix", "shape"), "name=value"),
        (("fit", "ball_bearings", "--plot", "p.txt"), "--plot must end"),
        (("fit", "a.csv", "--csv", "a.csv"), "being read"),
        (("time", "--family", "weibull", "--plan", "1"), "shape=... scale=..."),
        (("time", *LIFE, "--plan", "binomial n=5 m=2 p=3"), "p must be"),
        (("design", *LIFE, "--n", "5"), "--m"),
        (("quantile", "insulating_fluid"), "highest level"),
        (("fit", "\x1b[31m[red].csv"), r"\x1b[31m[red].csv"),
    ],
)
def test_errors_are_one_line(run, arguments, cause):
    message = run(*arguments, status=1)
    assert cause in message
    assert message.count("\n") == 1


def test_text_stays_text_in_a_spreadsheet():
    out = io.StringIO()
    write_csv(out, [{"name": "=SUM(A1)", "value": -1.5}])
    assert out.getvalue() == "name,value\n'=SUM(A1),-1.5\n"


def test_help_has_examples_and_loads_no_heavy_package():
    code = """
import sys
from jaxcens.cli import app
for command in ("", *(x.callback.__name__ for x in app.registered_commands)):
    app([*command.split(), "--help"], standalone_mode=False)
assert not {"jax", "numpy", "matplotlib", "python_calamine"} & set(sys.modules)
"""
    assert python(code).stdout.count("Example") == 12


def test_what_was_read_is_said(run, tmp_path):
    (tmp_path / "t.csv").write_text(
        "Serial,Lower,Upper,Status,Volts\n1,0,3,2,5\n2,4,6,2,5\n3,9,9,1,5\n4,2,2,2,7\n5,8,8,2,7\n"
    )
    assert "option failure" in run("fit", "t.csv", status=1)
    words = "fit", "t.csv", "--family", "exponential", "--failure", "2", "--where", "Volts=7"
    result = run(*words, "--json")
    assert result["columns"] == {
        "time": "Upper",
        "since": "Lower",
        "event": "Status",
        "covariates": ["Volts"],
    }
    assert (result["left_out"], result["n"]) == (["Serial"], 2)
    close(result["params"]["rate"], 0.2)
    assert "since = 'Lower'" in run(*words)


@pytest.mark.parametrize(
    ("text", "plan"),
    [
        ("inspections n=20 times=1, 2,3 shares=0.25", jc.Inspections(20, [1, 2, 3], 0.25)),
        (
            "progressive-type1 n=9 times=1,2 removals=3",
            jc.ProgressiveTypeI(9, [1, 2], removals=[3]),
        ),
        ("adaptive removals=2*3 threshold=1 stop=2", jc.Adaptive("2*3", 1, 2)),
        ("first-failure removals=2*3 size=4", jc.FirstFailure(jc.Progressive("2*3"), 4)),
        ("type2 n=5 size=2 m=3", jc.FirstFailure(jc.TypeII(5, 3), 2)),
    ],
)
def test_spellings_of_plans(text, plan):
    assert parsing.plan(text) == plan


def test_simulated_inspections_read_back(run):
    plan = "inspections n=50 times=0.5,1,2 shares=0.2"
    rows = run("simulate", *LIFE, "--plan", plan, "--csv", "t.csv", "--json")
    assert jc.read("t.csv").to_dict() == rows


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "data/cracks 1.4847675 2182.0041",
        "data/plasma_myeloma 1.2296924 23.082896",
        "data/breast_cosmesis 1.5561968 36.697236",
        "data/channing 8.8995701 1044.8143",
        "right_word 1.66854 3070.1",
        "left_right 2.05412 20.7345",
        "mode_holds_survivors 1.63285 688.548",
        "count_dropped 1.45521 1282.97",
        "number_of_events 1.45521 1282.97",
        "status_1_2 1.50097 275.241 --failure 2",
        "entry_time 1.05743 387.819 --entry start",
        "start_hours 1.05743 387.819 --entry 1",
        "inspection_intervals 0.844953 774.404",
        "side_by_side 1.32734 834.994",
        "side_by_side_equal 1.79382 588.051",
        "side_by_side_hours 1.79382 588.051 --suspensions Suspensions",
        "stress_groups 3.91758 3556.37 --where DegreesC=60",
        "zero_suspension 1.91676 139.535",
        "kilocycles 3.20527 103.284",
        "covariate_taken_as_time 1.64357 39.7132",
        "number_in_group 1.33596 10720.3",
        "nfailures 1.79669 2.25507",
        "blank_failure_date 2.03886 9772.44",
        "total_row 2.65697 1112.41",
        "warranty_chart 2.73601 7.40025",
        "lower_end_dropped 4.63366 34.3112 --time LoadU --since LoadL",
        "status_codes 0.27070 3560.9 --codes 0=right,1=exact,2=left",
        "left_with_entry 1.58229 7.00017",
        "right_truncated 1.88998 9.50906",
    ],
)
def test_real_and_awkward_files(run, line):
    name, shape, scale, *flags = line.split()
    path = outside_file(name) if "/" in name else SAMPLES / f"{name}.csv"
    params = run("fit", str(path), *flags, "--json")["params"]
    to_digits(params["shape"], shape)
    to_digits(params["scale"], scale)


def test_a_shipped_data_set_refuses_only_flags_that_would_change_it(run):
    assert run("fit", "insulating_fluid", "--decimal", ".", "--time", "1", "--json")["n"] == 19
    assert "--where is for a file" in run("fit", "insulating_fluid", "--where", "a=1", status=1)


@pytest.mark.slow
def test_an_accelerated_test_is_carried_to_the_use_condition(run):
    terms = "fit", "motor_insulation", "--terms", "arrhenius(temp)"
    spans = run(*terms, "--use", "temp=130", "--json", "--plot", "p.png")["intervals"]
    to_digits(spans["quantile 0.1 for temp = 130"]["upper"], "36953.364")
    to_digits(spans["acceleration at temp = 190"]["estimate"], "22.7521")
    assert "--use sets volts" in run(*terms, "--use", "volts=3", status=1)
    assert "--shared is for" in run(*terms, "--shared", "shape", status=1)
    assert "--causes needs" in run(*terms, "--causes", status=1)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--causes"], {"a_rate": 3 / 20, "b_rate": 1 / 20}),
        (["--groups", "batch"], {"old_rate": 2 / 5, "new_rate": 2 / 15}),
        (["--threshold"], {"rate": 4 / 12, "threshold": 2}),
        (
            ["--steps", "hot=0, 1 from 4", "--terms", "hot"],
            {"rate_intercept": math.log(2 / 13), "rate_hot": math.log(13 / 7)},
        ),
    ],
)
def test_flags_that_build_a_family(run, tmp_path, flags, expected):
    (tmp_path / "t.csv").write_text("time,cause,batch\n2,a,old\n3,b,old\n5,a,new\n10,a,new\n")
    found = run("fit", "t.csv", "--family", "exponential", *flags, "--json")["params"]
    assert found == pytest.approx(expected)


def test_fit_with_a_prior_and_losses(run):
    words = "fit", "insulating_fluid", "--family", "exponential", "--prior", "rate=gamma(2, 3)"
    (row,) = run(*words, "--loss", "squared", "--loss", "entropy c=1", "--json")["rows"]
    exposure = 3 + float(jc.datasets.insulating_fluid().time_on_test)
    close([row["squared"], row["entropy c=1"]], [10 / exposure, 9 / exposure])
    assert run(*words, "--latex").startswith(r"\begin{tabular}")
    assert "need --prior" in run("fit", "insulating_fluid", "--loss", "linex", status=1)
    for prior in ("rate=gamma(2)", "rate=cauchy(0, 1)", "gamma(2, 3)", "rate=normal(0, -1)"):
        assert "--prior" in run(*words[:-1], prior, status=1)


@more_cases
def test_a_study_of_several_plans_and_estimators_as_latex(run):
    words = "study", "--family", "exponential rate=1", "--plan", "0*9, 10", "--plan", "10, 0*9"
    text = run(*words, "--prior", "rate=gamma(2, 2)", "--loss", "linex c=2", "--latex")
    assert r"\multicolumn{2}{c}{linex c=2 hpd}" in text
    assert text.count("rate & 20 & 10") == 2


@pytest.mark.slow
def test_each_kind_of_design_with_its_picture(run, tmp_path):
    def design(*words):
        result = run("design", *words, "--json", "--plot", "a.png")
        assert (tmp_path / "a.png").stat().st_size > 5000
        (tmp_path / "a.png").unlink()
        return result

    close(design(*LIFE, "--n", "15", "--m", "5", "--rule")["value"], 0.014864, 2e-4)
    unit = "--family", "exponential rate=1"
    close(design(*unit, "--plan", "inspections n=9 times=1,2")["times"], [1.01758, 2.6112], 1e-4)
    motor = "weibull shape=3.0727225 scale_intercept=-13.353003 scale_temp=0.83793907"
    words = ["--family", motor, "--terms", "arrhenius(temp)", "--use", "temp=130", "--p", "0.1"]
    words += [x for temp in (170, 200) for x in ("--arm", f"type1 n=20 time=8064; temp={temp}")]
    close(design(*words, "--bounds", "temp=130,220")["value"], 0.0257887, 1e-5)
    words = ["--family", "exponential rate_intercept=-3 rate_x=1.5", "--terms", "x", "--use", "x=0"]
    close(design(*words, "--arm", "complete n=10; x=2, 3 from 5")["value"], 2.5, 1e-6)
    assert design("--reliability", "0.9", "--at", "10", "--level", "0.9")["n"] == 22
    assert design(*unit, "--bad", "exponential rate=2")["m"] == 19


@more_cases
def test_a_design_with_prices_priors_and_a_test_so_far(run, tmp_path):
    (tmp_path / "so_far.csv").write_text("time,removed\n0.19,0\n0.78,0\n0.96,3\n1.31,0\n2.78,11\n")
    flags = "design", "--given", "so_far.csv", "--m", "3", "--p", "0.1", "--json"
    rest = run(*flags, "--family", "weibull shape=1 scale=9", "--check")
    assert (rest["removals"], rest["check"]["failures"]) == ([8, 0, 0], 8)
    close(rest["value"], 0.3377739, 1e-6)
    close(run(*flags, "--family", "exponential")["value"], 1 / 8)
    flags = (
        "design",
        "--family",
        "exponential",
        "--prior",
        "rate=gamma(6, 5)",
        "--n",
        "6",
        "--m",
        "2",
    )
    priced = run(*flags, "--criterion", "cost", "--per-unit", "2", "--per-hour", "30", "--json")
    close(priced["value"], 12 + 30 * (1 / 6 + 1 / 5), 1e-3)  # the prior mean life is 1
    assert run(*flags, "--max-time", "1.5", "--sure", "0.9", "--json")["overrun"] <= 0.1
    assert "impossible" in run(*flags, "--per-unit", "2", "--max-cost", "11", status=1)
    flags = "design", "--family", "exponential rate=1", "--p", "0.1", "--target", "0.205", "--json"
    assert (run(*flags)["m"], run(*flags, "--criterion", "mse")["m"]) == (5, 6)


def test_a_design_flag_is_never_passed_over(run):
    assert "--bounds does not go" in run(
        "design", "--n", "9", "--m", "3", "--bounds", "p=0,1", status=1
    )


@more_cases
def test_a_quantile_chooses_the_criterion_and_the_design_names_it(run):
    flags = "design", "--family", "weibull shape=1.9 scale=3550", "--n", "9", "--m", "4"
    best = jc.optimal_scheme(9, 4, jc.criteria.QuantileVariance(jc.Weibull(1.9, 3550.0), 0.1))
    found = run(*flags, "--p", "0.1", "--json")
    close(found["value"], best.value)
    assert found["criterion"] == "the variance of the log of quantile 0.1"
    assert "The criterion is D, the determinant" in run(*flags)


def test_a_scheme_is_no_pattern_of_file_names(run, tmp_path, monkeypatch):
    (tmp_path / "2025").mkdir()
    for module in ("typer.core", "click.core"):  # whichever of them holds the command's main
        if hasattr(sys.modules.get(module), "os"):
            windows = types.SimpleNamespace(**vars(os) | {"name": "nt"})
            monkeypatch.setattr(sys.modules[module], "os", windows)
    assert "n=15" in run("time", *LIFE, "--plan", "2*5")


@pytest.mark.slow
def test_a_console_that_lacks_a_sign_of_the_heading(tmp_path):
    (tmp_path / "a.csv").write_text("Δt (h)\n1\n2\n4\n", encoding="utf-8")
    code, env = "from jaxcens.cli import main; main()", os.environ | {"PYTHONIOENCODING": "cp1252"}
    flags = "--family", "exponential", "--csv", "out.csv"
    assert "t (h)" in python(code, "fit", "a.csv", *flags, cwd=tmp_path, env=env).stdout
    assert "0.428571" in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize(
    ("line", "n", "failures", "unit"),
    [
        ("fails_taken_as_count", 8, 3, "days"),
        ("repeated_unit --ignore Unit", 8, 5, "days"),
        ("covariates_advice --covariates 4", 5, 4, "hours"),
        ("clock_durations", 4, 3, "hours"),
        ("years_as_dates --until 2024-01-01 --dates years", 6, 4, "years"),
        ("ship_and_return --until 2025-12-31", 4, 2, "days"),
        ("flag_per_cause --cause Seal --cause Shaft", 6, 4, "hours"),
        ("column_per_stress", 9, 8, None),
        ("total_row --totals false", 6, 6, "hours"),
    ],
)
def test_the_options_that_awkward_files_need(run, line, n, failures, unit):
    name, *flags = line.split()
    found = run("fit", str(SAMPLES / f"{name}.csv"), *flags, "--json")
    assert (found["n"], found["failures"], found["unit"]) == (n, failures, unit)


@pytest.mark.slow
def test_a_temperature_in_kelvin(run):
    flags = "--terms", "arrhenius(Temperature (K))", "--use", "Temperature (K)=313"
    printed = run("fit", str(SAMPLES / "kelvin.csv"), *flags)
    assert "arrhenius(Temperature (K), K)" in printed and "82546.8" in printed
