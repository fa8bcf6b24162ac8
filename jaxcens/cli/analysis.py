"""Commands that say what a test shows: a report, a forecast, and a quantile with no family."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxcens as jc
from jaxcens.cli import options
from jaxcens.cli.messages import printable
from jaxcens.cli.output import Output

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@options.reads_a_file
@options.builds_a_model
def report(
    file: options.File,
    out: Annotated[Path, Option(help="The page to write.", dir_okay=False)] = Path("report.html"),
    title: options.Title = None,
    family: options.Family = "weibull",
    fix: options.Fix = None,
    use: options.Use = None,
    b: options.BLife = None,
    quantile: options.Quantile = None,
    at: options.At = None,
    without: options.Without = None,
    interval: options.SuitedInterval = None,
    level: options.Level = 0.95,
    side: options.Side = "both",
    plan: options.MaybePlan = None,
    seed: options.Seed = 0,
    **flags: options.Flag,
) -> None:
    """Write one web page that reports a test, to print or to send.

    It has a conclusion, B-lives and the MTTF with their bounds, the model and its checks, plots,
    what was read, and every caution.

    \b
    Examples:
      jaxcens report test.csv --out report.html --level 0.9 --side lower
      jaxcens report motor_insulation --terms "arrhenius(temp)" --use temp=130 --unit hours
    """
    output = Output(False, False, None, None, file, out)
    from jaxcens.cli import building, parsing
    from jaxcens.lifetimes.families.catalog import usual_rivals

    analysis = building.Analysis.of(file, flags)
    result = analysis.fit(family, fix)
    is_quick = not result.model.has_many_starts
    page = jc.report(
        result,
        title=title or f"Report on {Path(file).name}",
        level=level,
        side=side,
        p=building.fractions(quantile, b) or None,
        times=at,
        at=analysis.use(use, type(result.model.template)),
        without=analysis.without(without),
        method=interval,
        rivals=analysis.families(usual_rivals(result.data.signed) if is_quick else [])[0],
        plan=parsing.plan(plan) if plan else None,
        key=parsing.key(seed),
    )
    cautions = [f"Caution: {x}" for x in output.save(page)]
    print("\n".join(map(printable, [page.conclusion, *cautions, f"Wrote {out}"])))


@options.reads_a_file
@options.builds_a_model
def forecast(
    file: options.File,
    within: Annotated[
        list[float] | None, Option(help="How much longer each unit runs. May be repeated.")
    ] = None,
    periods: Annotated[
        int, Option(help="With one --within: this many periods of that length.", min=1, max=1000)
    ] = 1,
    max_age: Annotated[
        float,
        Option(help="The age at which a unit retires or leaves warranty.", show_default=False),
    ] = math.inf,
    family: options.Family = "weibull",
    fix: options.Fix = None,
    prior: options.Prior = None,
    method: Annotated[
        str | None, Option(help="bootstrap, or with very many failures normal. Also plug-in.")
    ] = None,
    level: options.Level = 0.95,
    side: options.Side = "both",
    plan: options.MaybePlan = None,
    seed: options.Seed = 0,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
    **flags: options.Flag,
) -> None:
    """Forecast how many of the units that have not failed will fail in the time to come.

    \b
    Examples:
      jaxcens forecast shock_absorbers --within 5000 --within 10000 --level 0.9
      jaxcens forecast returns.csv --within 1 --periods 12 --max-age 36 --plot returns.png
    """
    output = Output(json, latex, csv, plot, file)
    if not within or (periods > 1 and len(within) > 1):
        raise ValueError(
            "say how far ahead: --within 150 --within 300, or --within 30 --periods 12"
        )
    from jaxcens.cli import bayes, building, parsing
    from jaxcens.fitting.result import has_only_a_bound

    analysis, key = building.Analysis.of(file, flags), parsing.key(seed)
    source: Any
    if prior:
        kind = analysis.family(parsing.family(family))
        source = jc.posterior(
            kind, analysis.data, bayes.prior(prior), fixed=parsing.held(fix), key=key
        )
    elif has_only_a_bound(source := analysis.fit(family, fix)):
        raise ValueError("nothing has failed, so a forecast needs --prior")
    coming = jc.forecast(
        source,
        sorted({x * k for x in within for k in range(1, periods + 1)}),
        level=level,
        side=side,
        key=key,
        max_age=max_age,
        method=method,
        plan=parsing.plan(plan) if plan else None,
    )
    about: dict[str, object] = {
        "family": type(source.model.template).__name__,
        "method": coming.method,
    }
    about |= {"level": level, "side": side, "units": coming.units}
    output.show(coming, [lambda ax: jc.plot.forecast(coming, ax)], analysis.data, about)


@options.reads_a_file
def quantile(
    file: options.File,
    p: Annotated[float, Option("--p", help="The fraction failed: 0.5 for the median.")] = 0.5,
    level: options.Level = 0.95,
    side: options.Side = "both",
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
    **flags: options.Flag,
) -> None:
    """Give an interval for a quantile that assumes no family.

    \b
    Example:
      jaxcens quantile insulating_fluid --p 0.25 --level 0.9
    """
    output = Output(json, latex, csv, plot, file)
    from jaxcens.cli import parsing

    data = parsing.data(file, flags)
    span = jc.quantile_interval(data, p, level, side=side)

    def draw(ax: "Axes") -> None:
        from jaxcens.plot.axes import time_span

        first, last = time_span(data)
        ax.hlines(
            1 - p,
            max(span.lower, first),
            min(span.upper, last),
            linewidth=4,
            label=f"{p:g} quantile",
        )
        jc.plot.survival(data, ax, level=level)

    output.show(span, [draw], data, {"family": "none", "level": level})
