"""Commands that start from a lifetime: simulate, study, time and design."""

import dataclasses
import functools
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxcens as jc
from jaxcens.cli import options
from jaxcens.cli.output import Output, write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxcens.design.criteria import Criterion


def simulate(
    family: options.Life,
    plan: options.Plan,
    seed: options.Seed = 0,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Simulate one test, as a CSV that fit reads: to --csv, or else to standard output.

    \b
    Example:
      jaxcens simulate --family "weibull shape=2 scale=100" --plan "2*10" --csv test.csv
    """
    output = Output(json, latex, csv, plot)
    from jaxcens.cli import spelling

    data = jc.sample(spelling.key(seed), spelling.life(family), spelling.plan(plan))
    panels = [lambda ax: jc.plot.timeline(data, ax)]
    if json or latex or csv:
        output.show(data, panels)
    else:
        write_csv(sys.stdout, data.rows())
        output.draw(panels)


def study(
    family: options.Life,
    plan: options.Plans,
    replications: Annotated[
        int | None, Option(help="How many tests: 100,000, or 1,000 with --prior.")
    ] = None,
    fix: options.Fix = None,
    method: Annotated[
        list[str] | None, Option(help="A method of fit; by default likelihood. May be repeated.")
    ] = None,
    prior: options.Prior = None,
    loss: options.Loss = None,
    approximation: options.Approximation = None,
    at: options.At = None,
    quantile: options.Quantile = None,
    interval: Annotated[
        list[str] | None,
        Option(help="A method to measure; by default wald and log, or with --prior log and hpd."),
    ] = None,
    level: options.Level = 0.95,
    side: options.Side = "both",
    seed: options.Seed = 0,
    checkpoint: Annotated[Path | None, Option(help="Save progress here, and resume.")] = None,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Measure bias, error and coverage by simulation.

    \b
    Examples:
      jaxcens study --family "exponentiated-weibull shape=0.8 power=1.7" --fix scale=1 \\
        --plan "binomial n=50 m=25 p=0.1" --interval wald --interval profile
      jaxcens study --family "exponential rate=1" --plan "0*9, 10" --plan "10, 0*9" \\
        --prior "rate=gamma(2, 2)" --loss squared --loss "linex c=2" --latex
    """
    output = Output(json, latex, csv, plot)
    from jaxcens.cli import beliefs, spelling
    from jaxcens.lifetimes.quantity import Of, label_of

    life, plans = spelling.life(family), list(map(spelling.plan, plan))
    bayes = beliefs.estimators(prior, loss, approximation)
    methods = {name: name for name in method or ["likelihood"]} | bayes
    asked: list[Of] = [*map(jc.Reliability, at or ()), *map(jc.Quantile, quantile or ())]
    count = (1000 if bayes else 100_000) if replications is None else replications
    settings: dict[str, Any] = {
        "fixed": spelling.held(fix, life),
        "intervals": interval or (("log", "hpd") if bayes else ("wald", "log")),
        "of": {label_of(of): of for of in asked},
        "level": level,
        "side": side,
        "checkpoint": checkpoint,
    }
    key, (first, *others) = spelling.key(seed), methods.values()
    if others or len(plans) > 1:
        if plot:
            raise ValueError("--plot draws one plan and one estimator")
        output.show(jc.study_grid(key, life, plans, count, estimators=methods, **settings))
        return
    result = jc.study(key, life, plans[0], count, estimator=first, keep=bool(plot), **settings)
    panels = [functools.partial(jc.plot.sampling, result, name) for name in result.estimates or ()]
    panels += [functools.partial(jc.plot.coverage, result)] if plot else []
    output.show(dataclasses.replace(result, estimates=None), panels)


def time(
    family: options.Life,
    plan: options.Plan,
    fix: options.Fix = None,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Compute how long a plan takes and how precise it is.

    \b
    Examples:
      jaxcens time --family "weibull shape=2 scale=1000" --plan "0*4, 10"
      jaxcens time --family "gamma shape=2 rate=1" --plan "hybrid removals=2*10 threshold=1.5"
    """
    output = Output(json, latex, csv, plot)
    from jaxcens.cli import spelling
    from jaxcens.core.report import Table
    from jaxcens.lifetimes.base import free_names

    life, test = spelling.life(family), spelling.plan(plan)
    fixed, end = spelling.held(fix, life), jc.duration(life, test)
    figures = {
        "expected_time": end.mean(),
        "time_std": end.std(),
        "time_median": end.ppf(0.5),
        "time_90_percent": end.ppf(0.9),
        "expected_failures": jc.expected_failures(life, test),
        "expected_time_on_test": jc.expected_time_on_test(life, test),
    }
    stderr = {
        k: jc.asymptotic_variance(life, test, k, fixed) ** 0.5 for k in free_names(life, fixed)
    }
    shown = figures | {f"stderr of {name}": value for name, value in stderr.items()}
    rows = [{"quantity": name.replace("_", " "), "value": value} for name, value in shown.items()]
    notes = ["Standard errors are large-sample ones, from the expected information."]
    table = Table(f"{life} under {test}", rows, notes, figures | {"stderr": stderr})
    output.show(table, [lambda ax: jc.plot.duration(end, ax)])


def _criterion(
    name: str, life: "jc.Lifetime | None", p: float | None, level: float, fixed: Iterable[str]
) -> "Criterion":
    if name.lower() == "interval-mass":
        return jc.criteria.IntervalMass(0.5 if p is None else p, level)
    if name.lower() not in ("d", "a", "quantile"):
        raise ValueError(f"unknown criterion {name!r}: choose from D, A, quantile, interval-mass")
    if life is None:
        raise ValueError(f"criterion {name} needs --family")
    if name.lower() == "quantile":
        return jc.criteria.QuantileVariance(life, p, fixed)
    return getattr(jc.criteria, name.upper())(life, fixed)


def design(
    family: Annotated[
        str | None, Option("--family", help='Planning values, as in "weibull shape=2 scale=1".')
    ] = None,
    n: Annotated[int | None, Option("--n", help="Units on test.")] = None,
    m: Annotated[int | None, Option("--m", help="Failures to observe.")] = None,
    plan: Annotated[
        str | None,
        Option("--plan", help="In place of --n and --m: a plan whose p or thresholds to tune."),
    ] = None,
    criterion: Annotated[str, Option(help="D, A, quantile or interval-mass.")] = "D",
    p: Annotated[float | None, Option("--p", help="The quantile, for the last two.")] = None,
    level: options.Level = 0.95,
    fix: options.Fix = None,
    max_time: Annotated[float | None, Option(help="A cap on the expected duration.")] = None,
    method: Annotated[str, Option(help="auto, exhaustive or gradient.")] = "auto",
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Find the best removals, or the best settings of a plan.

    \b
    Examples:
      jaxcens design --family "weibull shape=2 scale=1" --n 30 --m 10 --max-time 1.2
      jaxcens design --n 20 --m 10 --criterion interval-mass --p 0.5 --level 0.9
      jaxcens design --family "weibull shape=2 scale=1" --max-time 1 \\
        --plan "binomial n=30 m=10 p=0.5"
    """
    output = Output(json, latex, csv, plot)
    from jaxcens.cli import spelling

    life: Any = spelling.life(family) if family else None
    if life is None and (plot or max_time is not None):
        raise ValueError("--max-time and --plot need --family, to reckon time under")
    goal = _criterion(criterion, life, p, level, spelling.held(fix, life))
    if plan and n is None and m is None:
        result = jc.optimal_plan(spelling.plan(plan), goal, max_time=max_time, life=life)
        output.show(result, [lambda ax: jc.plot.duration(jc.duration(life, result.plan), ax)])
        return
    if plan or n is None or m is None:
        raise ValueError("give either --n and --m, or --plan")
    result = jc.optimal_scheme(n, m, goal, max_time=max_time, method=method, life=life)

    def draw(ax: "Axes") -> None:
        jc.plot.trade_off(jc.trade_off(n, m, goal, method=method, life=life), ax)
        ax.plot(result.expected_time, result.value, "*", color="C3", markersize=14, label="chosen")
        ax.legend(frameon=False)

    output.show(result, [draw])
