"""Commands that read a test: fit, compare and quantile."""

import functools
import re
import warnings
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxcens as jc
from jaxcens.cli import options
from jaxcens.cli.output import Draw, Output

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALL = 512


def _compile_quickly(data: "jc.LifeTest") -> None:
    """On a small table nearly all the time goes to compiling, so have the compiler do less."""
    import jax

    jax.config.update("jax_disable_most_optimizations", len(data.times) <= _SMALL)


@options.reads_a_file
def fit(
    file: options.File,
    family: options.Family = "weibull",
    fix: options.Fix = None,
    terms: options.Terms = None,
    steps: options.Steps = None,
    use: options.Use = None,
    causes: Annotated[bool, Option("--causes", help="Fit each failure mode.")] = False,
    groups: Annotated[str | None, Option(help="Fit each value of this column.")] = None,
    mixture: Annotated[int, Option(help="Fit this many hidden populations.", min=1, max=9)] = 1,
    shared: options.Shared = None,
    threshold: Annotated[
        bool, Option("--threshold", help="Fit a time before which nothing fails.")
    ] = False,
    limited: Annotated[
        bool, Option("--limited", help="Fit the fraction that can ever fail.")
    ] = False,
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
    **reading: options.Reading,
) -> None:
    """Fit a family to a test, with intervals.

    If nothing failed, hold all the parameters but one, and get one-sided Weibayes bounds.

    \b
    Examples:
      jaxcens fit insulating_fluid --family weibull --quantile 0.1 --plot fit.png
      jaxcens fit insulating_fluid --quantile 0.1 --interval calibrated --side lower
      jaxcens fit test.xlsx --family exponentiated-weibull --fix scale=1 --json
      jaxcens fit no_failures.csv --family weibull --fix shape=2 --at 500
      jaxcens fit motor_insulation --terms "arrhenius(temp)" --use temp=130 --plot motors.png
      jaxcens fit shock_absorbers --causes --shared shape --at 20000
      jaxcens fit insulating_fluid --prior "shape=gamma(2, 1)" --prior "scale=gamma(2, 0.2)" \\
        --loss squared --loss "linex c=2" --interval hpd
    """
    output = Output(json, latex, csv, plot, file)
    from jaxcens.cli import bayes, building, parsing
    from jaxcens.core.reporting.report import Row, Table, notes_of, title_of
    from jaxcens.fitting.result import has_only_a_bound, irregularity
    from jaxcens.intervals.cautions import few_failures
    from jaxcens.intervals.methods import SIMULATED

    data, base = building.with_steps(parsing.data(file, reading), steps), parsing.family(family)
    in_use = building.setting("--use", use)
    kind = building.family(
        base,
        data,
        threshold=threshold,
        terms=terms or (),
        causes=causes,
        mixture=mixture,
        limited=limited,
        groups=groups,
        shared=shared or (),
    )
    if losses := bayes.estimators(prior, loss, approximation):
        if method != "likelihood":
            raise ValueError("--prior goes with the likelihood: leave out --method")
        given: Row = {"fixed": parsing.held(fix), "key": parsing.key(seed)}
        known = bayes.prior(prior or ())
        belief = jc.posterior(kind, data, known, approximation=approximation, **given)
        asked = building.quantities(belief, at or (), quantile or (), in_use)
        shown: list[Draw] = [functools.partial(jc.plot.posterior, belief, x) for x in belief.free]
        output.show(bayes.table(belief, asked, losses, interval, level, side), shown, data)
        return
    interval = interval or "log"
    if plan is None and interval not in SIMULATED:
        _compile_quickly(data)
    result = jc.fit(kind, data, fixed=parsing.held(fix), method=method)
    facts = result.to_dict() | {"family": parsing.name_of(base), "model": kind.__name__}
    is_bound = has_only_a_bound(result)
    if not (result.converged or is_bound):
        if json:
            output.show(Table("", result.rows(), [], facts), data=data)
        raise ValueError(f"the fit to {title_of(data)} did not converge, {result.status}")
    wanted = building.quantities(result, at or (), quantile or (), in_use)
    replay: Row = {"plan": parsing.plan(plan) if plan else None}
    replay |= {"key": parsing.key(seed)} if interval in SIMULATED else {}
    if fault := irregularity(result):  # the notes say it once, for all the intervals
        warnings.filterwarnings("ignore", f".*{re.escape(fault)}")
    spans = {
        k: jc.interval(result, x, method=interval, level=level, side=side, **replay)
        for k, x in wanted.items()
    }
    rows: list[Row] = [
        {"quantity": name, "estimate": span.estimate, "stderr": result.stderr.get(name)}
        | {"lower": span.lower, "upper": span.upper}
        for name, span in spans.items()
    ]
    fixed = {name: value for name, value in result.params.items() if name not in result.free}
    rows += [{"quantity": f"{name} (fixed)", "estimate": value} for name, value in fixed.items()]
    lost = int(spans[result.free[0]].failed or 0)
    notes = notes_of(result) + ([f"{lost} resamples failed and are left out."] if lost else [])
    cautions = (span.caution for span in spans.values())
    remarks = [
        spans[result.free[0]].note,
        *(x for x in cautions if not (x and fault and fault in x)),
    ]
    if not is_bound and (few := few_failures(result, interval)):
        remarks = [x for x in remarks if x != few] + [
            few_failures(result, interval, "--interval {}")
        ]
    notes = list(dict.fromkeys([*notes, *filter(None, remarks)]))
    spanned = "intervals" if side == "both" else f"{side} bounds"
    title = f"{kind.__name__} by {result.model.objective.in_words}, with "
    title += f"{100 * level:g}% {interval} {spanned}"
    if is_bound:
        title = f"{kind.__name__}, with one-sided {100 * level:g}% Weibayes bounds"
        notes = ["No failures, so there is no estimate."]
    facts["intervals"] = {name: span.to_dict() for name, span in spans.items()}
    drawn = _panels(result, in_use, level)[: 1 if is_bound else None] if plot else []
    output.show(Table(title, rows, notes, facts), drawn, data)


def _panels(result: "jc.Fit", use: dict[str, Any], level: float) -> list[Draw]:
    """The plots that suit a fit's family."""
    from jaxcens.data.covariates import paths_in
    from jaxcens.data.strata import strata
    from jaxcens.models.columns import causes_of, covariates_of
    from jaxcens.plot.models import stresses_of
    from jaxcens.plot.panels import MOST_CURVES

    kind, plots = type(result.model.template), jc.plot
    read = [name for name in covariates_of(kind) if name in (result.data.covariates or {})]
    is_set = all(name in use for name in read)
    panel = functools.partial(functools.partial, level=level, at=use if is_set else None)
    has_curves = is_set or strata(result.data, read, MOST_CURVES)
    drawn: list[Draw] = [panel(plots.probability, result)] if has_curves else []
    stress = next((x for x in stresses_of(result) if set(read) <= {x, *use}), None)
    if stress and stress not in paths_in(use):
        drawn.append(panel(plots.life_stress, result, stress, at=use))
    elif has_curves:
        drawn.insert(0, panel(plots.survival, result))
    if causes_of(kind) and is_set:
        drawn.append(panel(plots.incidence, result))
    elif not read:
        drawn.append(panel(plots.hazard, result))
    has_residuals = bool(read) and result.data.cutoff is None
    return drawn + [functools.partial(plots.residuals, result)] * has_residuals


@options.reads_a_file
def compare(
    file: options.File,
    family: Annotated[
        list[str] | None, Option("--family", help="A family to rank. By default, all that suit.")
    ] = None,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
    **reading: options.Reading,
) -> None:
    """Rank families by AIC.

    \b
    Examples:
      jaxcens compare ball_bearings
      jaxcens compare test.csv --family weibull --family lognormal --plot best.png
    """
    output = Output(json, latex, csv, plot, file)
    from jaxcens.cli import parsing

    data = parsing.data(file, reading)
    _compile_quickly(data)
    ranking = jc.compare(data, [parsing.family(name) for name in family] if family else None)
    best = list(ranking.fits.values())[:3]
    output.show(ranking, [functools.partial(jc.plot.probability, x) for x in best if plot], data)
    if not best:
        raise ValueError("no family converged on these data")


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
    **reading: options.Reading,
) -> None:
    """Give an interval for a quantile that assumes no family.

    \b
    Example:
      jaxcens quantile insulating_fluid --p 0.25 --level 0.9
    """
    output = Output(json, latex, csv, plot, file)
    from jaxcens.cli import parsing

    data = parsing.data(file, reading)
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

    output.show(span, [draw], data)
