"""Commands that rank families, test a model's assumptions, and compare groups."""

import functools
import warnings
from typing import TYPE_CHECKING, Annotated

from typer import Option

import jaxcens as jc
from jaxcens.cli import options
from jaxcens.cli.fitting import compile_quickly
from jaxcens.cli.output import Draw, Output

if TYPE_CHECKING:
    from jaxcens.core.reporting.report import Report

_BUILT_ON = "weibull", "lognormal", "loglogistic", "exponential"


def _fit_picture(fit: "jc.Fit") -> Draw:
    """Its probability plot; or if it has too many settings for that, its residuals."""
    from jaxcens.data.strata import strata
    from jaxcens.models.columns import covariates_of
    from jaxcens.plot.panels import MOST_CURVES

    has_lines = strata(fit.data, covariates_of(type(fit.model.template)), MOST_CURVES)
    return functools.partial(jc.plot.probability if has_lines else jc.plot.residuals, fit)


@options.reads_a_file
@options.builds_a_model
def compare(
    file: options.File,
    family: Annotated[
        list[str] | None,
        Option("--family", help="A family to rank. By default all that suit, or four if built on."),
    ] = None,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
    **flags: options.Flag,
) -> None:
    """Rank families by AIC.

    \b
    Examples:
      jaxcens compare ball_bearings
      jaxcens compare test.csv --family weibull --family lognormal --plot best.png
      jaxcens compare motor_insulation --terms "arrhenius(temp)"
    """
    output = Output(json, latex, csv, plot, file)
    from jaxcens.cli import building, parsing
    from jaxcens.lifetimes.families.catalog import usual_rivals

    analysis = building.Analysis.of(file, flags)
    data, families = analysis.data, None
    if family:
        families = [analysis.family(parsing.family(name)) for name in family]
    elif any(flags[name] != default for name, (_, default) in options.MODEL_OPTIONS.items()):
        bases = usual_rivals(True) if data.signed else list(map(parsing.family, _BUILT_ON))
        families, faults = analysis.families(bases)
        if not families:
            raise ValueError(faults[0].partition(": ")[2])
        for fault in faults:
            warnings.warn(fault, stacklevel=1)
    compile_quickly(data)
    ranking = jc.compare(data, families)
    best = list(ranking.fits.values())[:3]
    output.show(ranking, [_fit_picture(x) for x in best if plot], data, {"method": "likelihood"})
    if not best:
        raise ValueError("no family converged on these data")


@options.reads_a_file
@options.builds_a_model
def check(
    file: options.File,
    family: options.Family = "weibull",
    fix: options.Fix = None,
    plan: options.MaybePlan = None,
    seed: options.Seed = 0,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
    **flags: options.Flag,
) -> None:
    """Test whether a model fits: its family, a common shape, and its terms at every level.

    \b
    Examples:
      jaxcens check ball_bearings --family lognormal
      jaxcens check motor_insulation --terms "arrhenius(temp)"
    """
    output = Output(json, latex, csv, plot, file)
    from jaxcens.checking.assumptions import SIGNIFICANCE, check_jobs, checks_table
    from jaxcens.cli import building, parsing
    from jaxcens.core.parallel import in_threads

    analysis = building.Analysis.of(file, flags)
    if not analysis.data.failures:
        raise ValueError("nothing has failed, so there is nothing to check")
    result = analysis.fit(family, fix)
    jobs = check_jobs(result, parsing.key(seed), parsing.plan(plan) if plan else None)
    checks = [x for some in in_threads(lambda job: job(), jobs) for x in some]
    name = type(result.model.template).__name__
    about = {"family": name, "method": "likelihood", "level": 1 - SIGNIFICANCE}
    drawn = [_fit_picture(result)] if plot else []
    output.show(checks_table(checks, f"Checks of {name}"), drawn, analysis.data, about)


@options.reads_a_file
def groups(
    file: options.File,
    by: Annotated[str, Option(help="The column that says which group each unit is in.")],
    family: options.Family = "weibull",
    b: options.BLife = None,
    own_shapes: Annotated[
        bool, Option("--own-shapes", help="Give each group a shape, and a ratio for each B-life.")
    ] = False,
    interval: options.SuitedInterval = None,
    level: options.Level = 0.95,
    side: options.Side = "both",
    seed: options.Seed = 0,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
    **flags: options.Flag,
) -> None:
    """Test whether groups differ, and say how many times as long each lasts as the first.

    \b
    Examples:
      jaxcens groups test.csv --by supplier
      jaxcens groups test.csv --by design --own-shapes --b 10 --plot designs.png
    """
    output = Output(json, latex, csv, plot, file)
    from jaxcens.cli import building, parsing
    from jaxcens.reports.groups import GroupComparison

    data = parsing.data(file, flags)
    chances = building.fractions((), b) or ([0.1, 0.5] if own_shapes else [0.1])
    comparison = GroupComparison.of(parsing.family(family), data, by, own_shapes)
    bounds = comparison.bounds(interval, level, side, parsing.key(seed))
    table: Report = comparison.table(chances, bounds)
    about = {"family": comparison.name, "method": "likelihood", "interval": bounds.method}
    drawn = comparison.pictures(chances) if plot else []
    output.show(table, drawn, data, about | {"level": level, "side": side})
