"""Commands that start from a lifetime: simulate, study and time."""

import dataclasses
import functools
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxcens as jc
from jaxcens.cli import options
from jaxcens.cli.output import Output, write_csv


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
    from jaxcens.cli import parsing

    data = jc.sample(parsing.key(seed), parsing.life(family), parsing.plan(plan))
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
    from jaxcens.cli import bayes, parsing
    from jaxcens.lifetimes.estimands import Of, label_of

    life, plans = parsing.life(family), list(map(parsing.plan, plan))
    posteriors = bayes.estimators(prior, loss, approximation)
    methods = {name: name for name in method or ["likelihood"]} | posteriors
    asked: list[Of] = [*map(jc.Reliability, at or ()), *map(jc.Quantile, quantile or ())]
    count = (1000 if posteriors else 100_000) if replications is None else replications
    settings: dict[str, Any] = {
        "fixed": parsing.held(fix, life),
        "intervals": interval or (("log", "hpd") if posteriors else ("wald", "log")),
        "of": {label_of(of): of for of in asked},
        "level": level,
        "side": side,
        "checkpoint": checkpoint,
    }
    about = {"family": repr(life), "method": ", ".join(methods), "level": level, "side": side}
    key, (first, *others) = parsing.key(seed), methods.values()
    if others or len(plans) > 1:
        if plot:
            raise ValueError("--plot draws one plan and one estimator")
        grid = jc.study_grid(key, life, plans, count, estimators=methods, **settings)
        output.show(grid, about=about)
        return
    result = jc.study(key, life, plans[0], count, estimator=first, keep=bool(plot), **settings)
    panels = [functools.partial(jc.plot.sampling, result, name) for name in result.estimates or ()]
    panels += [functools.partial(jc.plot.coverage, result)] if plot else []
    output.show(
        dataclasses.replace(result, estimates=None), panels, about=about | {"plan": repr(plans[0])}
    )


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
    from jaxcens.cli import parsing
    from jaxcens.core.reporting.report import Table
    from jaxcens.lifetimes.base import free_names

    life, test = parsing.life(family), parsing.plan(plan)
    fixed, end = parsing.held(fix, life), jc.duration(life, test)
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
    about = {"family": repr(life), "plan": repr(test), "method": "exact"}
    table = Table(f"{life} under {test}", rows, notes, figures | {"stderr": stderr})
    output.show(table, [lambda ax: jc.plot.duration(end, ax)], about=about)
