"""The command that chooses a plan."""

import functools
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from typer import Option

import jaxcens as jc
from jaxcens.cli import options
from jaxcens.cli.output import Draw, Output

if TYPE_CHECKING:
    from jax import Array
    from matplotlib.axes import Axes

    from jaxcens.core.reporting.report import Report
    from jaxcens.design.criteria.base import Criterion

Answer = tuple["Report", list[Draw]]
Planned: TypeAlias = Any  # a lifetime, which some questions can do without
_PRICES = {"per_unit", "per_failure", "per_hour", "salvage"}
_GOAL = _PRICES | {"criterion", "p", "level", "fix", "terms", "use", "prior", "check", "seed"}
_CAPPED = _GOAL | {"max_time", "sure", "max_cost"}
# The flags that each question can take, by the one that asks it.
_QUESTIONS = {
    "reliability": {"at", "level", "failures", "n", "duration", "replaced"},
    "bad": {"producer", "consumer", "duration", "censored", "seed"},
    "target": _GOAL | {"max_time", "sure"},
    "arm": _CAPPED | {"over", "bounds", "least_share", "least_failures", "fixed_arm"},
    "plan": _CAPPED | {"method", "over", "bounds", "least_failures", "given"},
    "rule": _CAPPED | {"n", "m", "given"},
    "m": _CAPPED | {"n", "method", "given"},
}


def _picked(given: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def _pass_or_fail(question: str, given: dict[str, Any], life: Planned) -> Answer:
    from jaxcens.cli import parsing

    test: Any
    if question == "reliability":
        if "at" not in given:
            raise ValueError("--reliability needs --at, the time that it is for")
        settings = _picked(given, "failures", "n", "duration", "replaced")
        level = given.get("level", 0.95)
        test = jc.demonstration(given["reliability"], given["at"], level, life=life, **settings)
    elif life is None:
        raise ValueError("--bad needs --family, the lifetime of a good lot")
    else:
        settings = _picked(given, "producer", "consumer", "duration", "censored")
        key = parsing.key(given.get("seed", 0))
        test = jc.acceptance(life, parsing.life(given["bad"]), key=key, **settings)
    return test, [functools.partial(jc.plot.operating_characteristic, test)]


def _tuned(
    given: dict[str, Any], criterion: "Criterion", life: Planned, caps: dict[str, Any]
) -> Answer:
    from jaxcens.cli import building, parsing

    plan = building.arms(given["arm"]) if "arm" in given else parsing.plan(given["plan"])
    result = jc.optimal_plan(
        plan,
        criterion,
        over=[x.strip() for text in given.get("over", ()) for x in text.split(",")],
        bounds=parsing.bounds(given.get("bounds", ())),
        fixed_arms=[number - 1 for number in given.get("fixed_arm", ())],
        **_picked(given, "least_share", "least_failures"),
        **caps,
    )
    if plan.has_arms:
        stresses = plan.as_arms()[0].setting
        return result, [functools.partial(jc.plot.arms, result, x) for x in stresses]
    if plan.withdraws_at_set_times:
        return result, [functools.partial(jc.plot.inspections, result, life)]
    return result, [lambda ax: jc.plot.duration(jc.duration(life, result.plan), ax)]


def _scheme(given: dict[str, Any], criterion: "Criterion", caps: dict[str, Any]) -> Answer:
    n, m, method = given["n"], given["m"], _picked(given, "method")
    if "rule" in given:
        rule = jc.optimal_rule(n, m, criterion, **caps)  # type: ignore[arg-type]
        return rule, [functools.partial(jc.plot.rule, rule)]
    result = jc.optimal_scheme(n, m, criterion, **method, **caps)
    settings = method | _picked(caps, "life", "given")

    def draw(ax: "Axes") -> None:
        jc.plot.trade_off(jc.trade_off(n, m, criterion, **settings), ax)
        ax.plot(result.expected_time, result.value, "*", color="C3", markersize=14, label="chosen")
        ax.legend(frameon=False)

    return result, [draw]


def _question(given: dict[str, Any]) -> str:
    question = next((name for name in _QUESTIONS if name in given), None)
    sizes = len({"n", "m"} & given.keys())
    if question is None or sizes != {"rule": 2, "m": 2, "plan": 0}.get(question, sizes):
        raise ValueError(
            "give either --n and --m, or --plan, or --arm, --target, --reliability or --bad"
        )
    if stray := given.keys() - _QUESTIONS[question] - {question}:
        raise ValueError(f"--{min(stray).replace('_', '-')} does not go with --{question}")
    return question


def _answer(
    given: dict[str, Any], family: str | None, so_far: "jc.LifeTest | None", is_drawn: bool
) -> Answer:
    from jaxcens.cli.design_goals import Planning

    question = _question(given)
    planning = Planning.of(family, given, so_far)
    life = planning.life
    if question in ("reliability", "bad"):
        return _pass_or_fail(question, given, life)
    if life is None and (is_drawn or "max_time" in given):
        raise ValueError("--max-time and --plot need --family, to reckon time under")
    criterion, cost = planning.criterion(given), planning.cost(given)
    caps: dict[str, Any] = _picked(given, "max_time", "sure", "max_cost") | {"cost": cost}
    if question == "target":
        result = jc.cheapest_test(criterion, given["target"], **caps)
        return result, [lambda ax: jc.plot.duration(jc.duration(life, result.plan), ax)]
    caps |= {"life": planning.lives, "given": so_far}
    if question in ("arm", "plan"):
        return _tuned(given, criterion, life, caps)
    return _scheme(given, criterion, caps)


def _check_key(given: dict[str, Any]) -> "Array":
    """One whose tests are not those that a simulated criterion was tuned on."""
    from jaxcens.cli import parsing

    return parsing.key(given.get("seed", 0) ^ 1)


def _with_check(design: "jc.Design", given: dict[str, Any]) -> "Report":
    """The design's table, with what its simulation gave in the notes."""
    from jaxcens.core.reporting.report import Table, notes_of, title_of

    check = design.check(_check_key(given), **_picked(given, "level"))
    lines = [
        f"{name}: a mean squared error of {check.mse[name]:.4g}, and {check.coverage[name]:.1%} "
        "of the intervals cover."
        for name in check.mse
    ]
    notes = [*notes_of(design), f"In {title_of(check)}:", *lines, *notes_of(check)]
    return Table(
        title_of(design), design.rows(), notes, design.to_dict() | {"check": check.to_dict()}
    )


@options.reads_a_file
def design(
    family: Annotated[
        str | None, Option("--family", help='Planning values, as in "weibull shape=2 scale=1".')
    ] = None,
    n: Annotated[int | None, Option("--n", help="Units on test.")] = None,
    m: Annotated[int | None, Option("--m", help="Failures to observe.")] = None,
    rule: Annotated[
        bool, Option("--rule", help="Find the best rule, which responds to the clock.")
    ] = False,
    method: Annotated[
        str | None, Option(help="auto, exhaustive, branch-and-bound or gradient.")
    ] = None,
    plan: Annotated[
        str | None, Option("--plan", help="In place of --n and --m: a plan to tune.")
    ] = None,
    arm: Annotated[
        list[str] | None,
        Option(help='Or one for each arm, with its stresses: "type1 n=20 time=8000; temp=170".'),
    ] = None,
    over: Annotated[
        list[str] | None,
        Option(help="What to tune: such as times, shares, changes, n or a stress."),
    ] = None,
    bounds: Annotated[list[str] | None, Option(help="A range, as in temp=130,220.")] = None,
    least_share: Annotated[float | None, Option(help="Of the units, in each arm.")] = None,
    least_failures: Annotated[float | None, Option(help="Expected in each arm.")] = None,
    fixed_arm: Annotated[
        list[int] | None, Option(help="An arm to leave as it is, counted from 1.", min=1)
    ] = None,
    terms: options.Terms = None,
    use: Annotated[list[str] | None, Option(help="The use condition, as in temp=130.")] = None,
    criterion: Annotated[
        str | None,
        Option(
            help="D, A, quantile, mse, bayes-risk, cost or interval-mass: by default D, or "
            "quantile with --p or --use."
        ),
    ] = None,
    p: Annotated[float | None, Option("--p", help="The quantile that a criterion is of.")] = None,
    level: Annotated[float | None, Option(help="The confidence level, by default 0.95.")] = None,
    fix: options.Fix = None,
    max_time: Annotated[float | None, Option(help="A cap on the expected duration.")] = None,
    sure: Annotated[
        float | None, Option(help="The share of tests that must be done by --max-time.")
    ] = None,
    per_unit: Annotated[float | None, Option(help="The price of a unit on test.")] = None,
    per_failure: Annotated[float | None, Option(help="The price of a failure.")] = None,
    per_hour: Annotated[float | None, Option(help="The price of each unit of time.")] = None,
    salvage: Annotated[float | None, Option(help="What a withdrawn unit is worth.")] = None,
    max_cost: Annotated[float | None, Option(help="A cap on the expected cost.")] = None,
    target: Annotated[
        float | None, Option(help="Find the cheapest test that brings the criterion down to this.")
    ] = None,
    prior: options.Prior = None,
    given: Annotated[
        str | None,
        Option(
            help="A file of the test so far, with its running units as withdrawn. Plan the rest."
        ),
    ] = None,
    check: Annotated[
        bool, Option("--check", help="Simulate the design, for its real precision and coverage.")
    ] = False,
    reliability: Annotated[float | None, Option(help="Plan a test to show this.")] = None,
    at: Annotated[float | None, Option(help="The time that --reliability is for.")] = None,
    failures: Annotated[int | None, Option(help="The most that it may have: 0.")] = None,
    replaced: Annotated[bool, Option("--replaced", help="Failed units are replaced.")] = False,
    duration: Annotated[float | None, Option(help="The length of that test, or the next.")] = None,
    bad: Annotated[
        str | None, Option(help="Plan an acceptance test, to tell --family from this lifetime.")
    ] = None,
    producer: Annotated[float | None, Option(help="The risk of rejecting: 0.05.")] = None,
    consumer: Annotated[float | None, Option(help="The risk of accepting: 0.1.")] = None,
    censored: Annotated[float | None, Option(help="The share still running at its end.")] = None,
    seed: Annotated[int | None, Option(help="The random seed.", min=0, max=2**63 - 1)] = None,
    run_sheet: Annotated[
        bool, Option("--run-sheet", help="Print numbered steps in words, with their likely times.")
    ] = False,
    report: options.Page = None,
    title: options.Title = None,
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
    **reading: options.Flag,
) -> None:
    """Find the best removals, rule, times or stresses, or the size of a test to pass.

    \b
    Examples:
      jaxcens design --family "weibull shape=2 scale=1" --n 30 --m 10 --max-time 1.2 --rule
      jaxcens design --family "weibull shape=2 scale=900" --n 30 --m 10 --unit hours --run-sheet
      jaxcens design --family "weibull shape=2 scale=900" --p 0.1 --criterion mse --target 0.05 \\
        --per-unit 40 --per-hour 2 --max-time 1000 --sure 0.9 --check
      jaxcens design --family "weibull shape=2 scale=900" --given so_far.csv --m 4 --p 0.1
      jaxcens design --family weibull --prior "shape=gamma(8, 4)" \\
        --prior "scale=lognormal(6.8, 0.3)" --n 20 --m 8 --p 0.1 --max-time 900
      jaxcens design --n 20 --m 10 --criterion interval-mass --p 0.5 --level 0.9
      jaxcens design --family "weibull shape=2 scale=1" --plan "inspections n=30 times=1,2,3"
      jaxcens design --family "weibull shape=3 scale_intercept=-13.35 scale_temp=0.838" \\
        --terms "arrhenius(temp)" --use temp=130 --p 0.1 --bounds temp=130,220 \\
        --arm "type1 n=20 time=8000; temp=170" --arm "type1 n=20 time=8000; temp=200"
      jaxcens design --reliability 0.9 --at 1000 --level 0.9 --failures 1
      jaxcens design --family "exponential rate=1" --bad "exponential rate=2" --duration 0.5
    """
    flags, known = dict(locals()), set(_QUESTIONS).union(*_QUESTIONS.values())
    chosen = {k: x for k, x in flags.items() if k in known and x is not None and x is not False}
    output = Output(json, latex, csv, plot, given, report)
    from jaxcens.cli import parsing
    from jaxcens.design.criteria.running import running_units

    unused = [name for name, value in reading.items() if value and name != "unit"]
    if given is None and unused:
        advice = ": for instructions, use --run-sheet" * (unused[0] == "sheet")
        raise ValueError(
            f"--{unused[0].replace('_', '-')} is for reading the file of --given{advice}"
        )
    so_far = None if given is None else parsing.data(given, reading)
    if so_far is not None and "m" in chosen:
        chosen.setdefault("n", running_units(so_far))
    if (run_sheet or report) and not {"reliability", "bad", "check"} & chosen.keys():
        # The level is then the sheet's own, and no question that takes none need refuse it.
        chosen = {k: x for k, x in chosen.items() if k != "level" or criterion == "interval-mass"}
    result, panels = _answer(chosen, family, so_far, plot is not None)
    wording: dict[str, Any] = {"unit": reading["unit"]}
    if isinstance(result, jc.Design):
        wording |= {"level": level or 0.95, "key": _check_key(chosen) if check else None}
    shown: Report = result
    if run_sheet:
        shown = result.sheet(**wording)  # type: ignore[attr-defined]
    elif check:
        shown = _with_check(result, chosen)  # type: ignore[arg-type]
    about = {"family": family} | {x: getattr(result, x, None) for x in ("criterion", "method")}
    output.show(shown, panels, so_far, about | {"level": level})
    if report:
        output.save(jc.report(result, title=title, **wording))  # type: ignore[arg-type]
    if not (run_sheet or report or json or latex):
        print("For numbered steps in words, add --run-sheet; or for a page, --report plan.html.")
