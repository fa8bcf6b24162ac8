"""The command that chooses a plan."""

import functools
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from typer import Option

import jaxcens as jc
from jaxcens.cli import options
from jaxcens.cli.output import Draw, Output

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxcens.core.reporting.report import Report
    from jaxcens.design.criteria.base import Criterion

Answer = tuple["Report", list[Draw]]
Planned: TypeAlias = Any  # a lifetime, which some questions can do without
_PRECISION = {"criterion", "p", "level", "fix", "max_time", "terms", "use"}
# The flags that each question can take, by the one that asks it.
_QUESTIONS = {
    "reliability": {"at", "level", "failures", "n", "duration", "replaced"},
    "bad": {"producer", "consumer", "duration", "censored", "seed"},
    "arm": _PRECISION | {"over", "bounds", "least_share", "least_failures", "fixed_arm"},
    "plan": _PRECISION | {"method", "over", "bounds", "least_failures"},
    "rule": _PRECISION | {"n", "m"},
    "m": _PRECISION | {"n", "method"},
}


def _criterion(given: dict[str, Any], life: Planned, fixed: Iterable[str]) -> "Criterion":
    from jaxcens.cli import building

    at = building.setting("--use", given.get("use"))
    name, p = given.get("criterion", "quantile" if at or "p" in given else "D"), given.get("p")
    read = {"quantile": {"p"}, "interval-mass": {"p", "level"}}.get(name.lower(), set())
    for flag in sorted({"p", "level"} & given.keys() - read):
        warnings.warn(f"--{flag} has no bearing on the criterion {name}", stacklevel=2)
    if name.lower() == "interval-mass":
        return jc.criteria.IntervalMass(0.5 if p is None else p, given.get("level", 0.95))
    if name.lower() not in ("d", "a", "quantile"):
        raise ValueError(f"unknown criterion {name!r}: choose from D, A, quantile, interval-mass")
    if life is None:
        raise ValueError(f"criterion {name} needs --family")
    if name.lower() == "quantile":
        return jc.criteria.QuantileVariance(life, p, fixed, at=at)
    return getattr(jc.criteria, name.upper())(life, fixed, at=at)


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


def _tuned(given: dict[str, Any], criterion: "Criterion", life: Planned) -> Answer:
    from jaxcens.cli import building, parsing

    plan = building.arms(given["arm"]) if "arm" in given else parsing.plan(given["plan"])
    result = jc.optimal_plan(
        plan,
        criterion,
        life=life,
        over=[x.strip() for text in given.get("over", ()) for x in text.split(",")],
        bounds=parsing.bounds(given.get("bounds", ())),
        fixed_arms=[number - 1 for number in given.get("fixed_arm", ())],
        **_picked(given, "max_time", "least_share", "least_failures"),
    )
    if plan.has_arms:
        stresses = plan.as_arms()[0].setting
        return result, [functools.partial(jc.plot.arms, result, x) for x in stresses]
    if plan.withdraws_at_set_times:
        return result, [functools.partial(jc.plot.inspections, result, life)]
    return result, [lambda ax: jc.plot.duration(jc.duration(life, result.plan), ax)]


def _scheme(given: dict[str, Any], criterion: "Criterion", life: Planned) -> Answer:
    n, m, settings = given["n"], given["m"], _picked(given, "method") | {"life": life}
    if "rule" in given:
        rule = jc.optimal_rule(n, m, criterion, max_time=given.get("max_time"))  # type: ignore[arg-type]
        return rule, [functools.partial(jc.plot.rule, rule)]
    result = jc.optimal_scheme(n, m, criterion, max_time=given.get("max_time"), **settings)

    def draw(ax: "Axes") -> None:
        jc.plot.trade_off(jc.trade_off(n, m, criterion, **settings), ax)
        ax.plot(result.expected_time, result.value, "*", color="C3", markersize=14, label="chosen")
        ax.legend(frameon=False)

    return result, [draw]


def _answer(given: dict[str, Any], family: str | None, is_drawn: bool) -> Answer:
    from jaxcens.cli import building, parsing

    question = next((name for name in _QUESTIONS if name in given), None)
    sizes = len({"n", "m"} & given.keys())
    if question is None or sizes != {"rule": 2, "m": 2, "plan": 0}.get(question, sizes):
        raise ValueError("give either --n and --m, or --plan, or --arm, --reliability or --bad")
    if stray := given.keys() - _QUESTIONS[question] - {question}:
        raise ValueError(f"--{min(stray).replace('_', '-')} does not go with --{question}")
    life = building.life(family, given.get("terms", ())) if family else None
    if question in ("reliability", "bad"):
        return _pass_or_fail(question, given, life)
    if life is None and (is_drawn or "max_time" in given):
        raise ValueError("--max-time and --plot need --family, to reckon time under")
    criterion = _criterion(given, life, parsing.held(given.get("fix"), life))
    return (_tuned if question in ("arm", "plan") else _scheme)(given, criterion, life)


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
        Option(help="D, A, quantile or interval-mass: D, or quantile with --p or --use."),
    ] = None,
    p: Annotated[float | None, Option("--p", help="The quantile, for the last two.")] = None,
    level: Annotated[float | None, Option(help="The confidence level, by default 0.95.")] = None,
    fix: options.Fix = None,
    max_time: Annotated[float | None, Option(help="A cap on the expected duration.")] = None,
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
    json: options.Json = False,
    latex: options.Latex = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Find the best removals, rule, times or stresses, or the size of a test to pass.

    \b
    Examples:
      jaxcens design --family "weibull shape=2 scale=1" --n 30 --m 10 --max-time 1.2 --rule
      jaxcens design --n 20 --m 10 --criterion interval-mass --p 0.5 --level 0.9
      jaxcens design --family "weibull shape=2 scale=1" --plan "inspections n=30 times=1,2,3"
      jaxcens design --family "weibull shape=3 scale_intercept=-13.35 scale_temp=0.838" \\
        --terms "arrhenius(temp)" --use temp=130 --p 0.1 --bounds temp=130,220 \\
        --arm "type1 n=20 time=8000; temp=170" --arm "type1 n=20 time=8000; temp=200"
      jaxcens design --reliability 0.9 --at 1000 --level 0.9 --failures 1
      jaxcens design --family "exponential rate=1" --bad "exponential rate=2" --duration 0.5
    """
    flags, known = dict(locals()), set(_QUESTIONS).union(*_QUESTIONS.values())
    given = {k: x for k, x in flags.items() if k in known and x is not None and x is not False}
    output = Output(json, latex, csv, plot)
    output.show(*_answer(given, family, plot is not None))
