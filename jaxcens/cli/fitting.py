"""The command that fits a family."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxcens as jc
from jaxcens.cli import options
from jaxcens.cli.output import Draw, Output
from jaxcens.core.reporting.wording import sided

if TYPE_CHECKING:
    from jaxcens.core.reporting.report import Row, Table
    from jaxcens.intervals.interval import Bounds
    from jaxcens.lifetimes.estimands import Of

_SMALL = 512


def compile_quickly(data: "jc.LifeTest") -> None:
    """On a small table nearly all the time goes to compiling, so have the compiler do less."""
    import jax

    jax.config.update("jax_disable_most_optimizations", len(data.times) <= _SMALL)


def _wanted(fit: "jc.Fit | jc.Posterior", asked: Mapping[str, Any]) -> dict[str, "Of"]:
    """The parameters, and whatever ``lives_asked`` gives for these arguments."""
    from jaxcens.models.columns import covariates_read
    from jaxcens.reports.quantities import lives_asked, settings_of

    use = asked["use"]
    if (asked["times"] or asked["chances"] or asked["mean"]) and not settings_of(fit, use):
        name = next(x for x in covariates_read(type(fit.model.template), fit.data) if x not in use)
        raise ValueError(f"say where to estimate with --use, as in --use {name}=...")
    return {name: name for name in fit.free} | lives_asked(fit, **asked)


def _notes(fit: "jc.Fit", spans: list["jc.Interval"]) -> list[str]:
    from jaxcens.core.reporting.report import notes_of
    from jaxcens.fitting.result import has_only_a_bound, irregularity

    if has_only_a_bound(fit):
        return ["No failures, so there is no estimate."]
    lost, fault = int(spans[0].failed or 0), irregularity(fit)
    notes = [*notes_of(fit), *[f"{lost} resamples failed and are left out."] * bool(lost)]
    cautions = (x.caution for x in spans if not (x.caution and fault and fault in x.caution))
    return list(dict.fromkeys(filter(None, [*notes, spans[0].note, *cautions])))


def _table(
    fit: "jc.Fit",
    wanted: Mapping[str, "Of"],
    spans: list["jc.Interval"],
    bounds: "Bounds",
    facts: "Row",
) -> "Table":
    from jaxcens.core.reporting.report import Table
    from jaxcens.fitting.result import has_only_a_bound
    from jaxcens.reports.quantities import meaning_of

    kind, level = type(fit.model.template), f"{100 * bounds.level:g}%"
    rows: list[Row] = [
        {"quantity": name, "estimate": span.estimate, "stderr": fit.stderr.get(name)}
        | {"lower": span.lower, "upper": span.upper, "meaning": meaning_of(of, kind) or ""}
        for (name, of), span in zip(wanted.items(), spans, strict=True)
    ]
    rows += [
        {"quantity": f"{name} (fixed)", "estimate": value, "meaning": meaning_of(name, kind) or ""}
        for name, value in fit.params.items()
        if name not in fit.free
    ]
    spanned = sided("intervals", bounds.side)
    title = f"{kind.__name__} by {fit.model.objective.in_words}"
    title += f", with {level} {bounds.method} {spanned}"
    if has_only_a_bound(fit):
        title = f"{kind.__name__}, with one-sided {level} Weibayes bounds"
    intervals = {name: span.to_dict() for name, span in zip(wanted, spans, strict=True)}
    return Table(title, rows, _notes(fit, spans), facts | {"intervals": intervals})


def _intervals_and_plots(
    fit: "jc.Fit", wanted: list["Of"], bounds: "Bounds", asked: Mapping[str, Any], is_drawn: bool
) -> tuple[list["jc.Interval"], list[Draw]]:
    from jaxcens.fitting.result import irregularity

    if fault := irregularity(fit):  # the notes say it once, for all the intervals
        warnings.filterwarnings("ignore", f".*{re.escape(fault)}")
    if not is_drawn:
        return bounds.of(fit, wanted), []
    from jaxcens.plot.panels import View
    from jaxcens.plot.suited import suited_panels, with_table

    view = View.of(fit, bounds, asked["use"], asked["chances"], asked["times"])
    return with_table(view, wanted, list(suited_panels(view).values()))


@options.reads_a_file
@options.builds_a_model
def fit(
    file: options.File,
    family: options.Family = "weibull",
    fix: options.Fix = None,
    use: options.Use = None,
    interval: Annotated[
        str | None,
        Option(
            help="log (the default), or with few failures calibrated. Also wald, profile, pivotal, "
            "percentile, bootstrap-t, bca, exact, exact-conditional and chi-square. With --prior: "
            "credible (the default) or hpd."
        ),
    ] = None,
    level: options.Level = 0.95,
    side: options.Side = "both",
    at: options.At = None,
    quantile: options.Quantile = None,
    b: options.BLife = None,
    mttf: Annotated[bool, Option("--mttf", help="Also give the mean life.")] = False,
    without: options.Without = None,
    method: Annotated[
        str,
        Option(
            help="likelihood, spacings, least-squares, weighted-least-squares, cramer-von-mises, "
            "rank-regression, blue or approximate."
        ),
    ] = "likelihood",
    prior: options.Prior = None,
    loss: options.Loss = None,
    approximation: options.Approximation = None,
    plan: options.MaybePlan = None,
    seed: options.Seed = 0,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
    **flags: options.Flag,
) -> None:
    """Fit a family to a test, with intervals.

    If nothing failed, hold all the parameters but one, and get one-sided Weibayes bounds.

    \b
    Examples:
      jaxcens fit insulating_fluid --family weibull --b 10 --mttf --plot fit.png
      jaxcens fit insulating_fluid --quantile 0.1 --interval calibrated --side lower
      jaxcens fit test.xlsx --family exponentiated-weibull --fix scale=1 --json
      jaxcens fit no_failures.csv --family weibull --fix shape=2 --at 500
      jaxcens fit motor_insulation --terms "arrhenius(temp)" --use temp=130 --plot motors.png
      jaxcens fit shock_absorbers --causes --b 10 --without M1
      jaxcens fit insulating_fluid --prior "shape=gamma(2, 1)" --prior "scale=gamma(2, 0.2)" \\
        --loss squared --loss "linex c=2" --interval hpd
    """
    output = Output(json, latex, csv, plot, file)
    from jaxcens.cli import bayes, building, parsing
    from jaxcens.core.reporting.report import Table
    from jaxcens.intervals.interval import Bounds
    from jaxcens.intervals.methods import SIMULATED

    analysis, base = building.Analysis.of(file, flags), parsing.family(family)
    data, kind, held = analysis.data, analysis.family(base), parsing.held(fix)
    asked: dict[str, Any] = {"use": analysis.use(use, kind), "without": analysis.without(without)}
    asked |= {"chances": building.fractions(quantile, b), "times": at or (), "mean": mttf}
    if (use or without) and not (asked["chances"] or at or mttf):
        asked["chances"] = 0.1, 0.5
    about: Row = {"family": kind.__name__, "level": level, "side": side}
    if losses := bayes.estimators(prior, loss, approximation):
        if method != "likelihood":
            raise ValueError("--prior goes with the likelihood: leave out --method")
        known, key = bayes.prior(prior or ()), parsing.key(seed)
        belief = jc.posterior(kind, data, known, approximation=approximation, fixed=held, key=key)
        shown: list[Draw] = [functools.partial(jc.plot.posterior, belief, x) for x in belief.free]
        table = bayes.table(belief, _wanted(belief, asked), losses, interval, level, side)
        about |= {"method": f"Bayes ({belief.method})", "interval": interval or "credible"}
        output.show(table, shown, data, about)
        return
    bounds = Bounds(interval or "log", level, side, parsing.plan(plan) if plan else None)
    if bounds.method in SIMULATED:
        bounds = dataclasses.replace(bounds, key=parsing.key(seed))
    elif plan is None:
        compile_quickly(data)
    result = jc.fit(kind, data, fixed=held, method=method)
    facts = result.to_dict() | {"family": parsing.name_of(base), "model": kind.__name__}
    try:
        building.require_answer(result)
    except ValueError:
        if json:
            output.show(Table("", result.rows(), [], facts), data=data)
        raise
    wanted = _wanted(result, asked)
    spans, drawn = _intervals_and_plots(result, list(wanted.values()), bounds, asked, bool(plot))
    about |= {"method": method, "interval": spans[0].method}
    output.show(_table(result, wanted, spans, bounds, facts), drawn, data, about)
