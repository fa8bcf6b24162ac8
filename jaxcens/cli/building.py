"""From flags to families built from others, to arms, and to settings of the covariates."""

import dataclasses
import re
import string
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jaxcens as jc
from jaxcens.cli import parsing
from jaxcens.core.pytree import replaced
from jaxcens.core.reporting.report import title_of
from jaxcens.core.types import Tree
from jaxcens.data.covariates import paths_in
from jaxcens.data.preparing import with_columns
from jaxcens.fitting.result import has_only_a_bound
from jaxcens.models.built import family_for
from jaxcens.models.columns import covariates_read
from jaxcens.models.levels import column_of, texts_of
from jaxcens.models.recipe import Family, time_scale_of
from jaxcens.reports.quantities import levels_of


def _value(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def setting(flag: str, pairs: Sequence[str] | None) -> dict[str, Tree]:
    """Covariates from words such as "temp=130", "temp=170, 220 from 3000" or "kv=0 rising 2"."""
    found: dict[str, Tree] = {}
    for text in pairs or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if ramp := re.fullmatch(r"(\S+)\s+rising\s+(\S+)", value):
            found[name] = jc.Ramp(*map(_value, ramp.groups()))
            continue
        first, *later = value.split(",")
        steps = [re.fullmatch(r"(.+)\bfrom\b(.+)", step) for step in later]
        if not (name and value and all(steps)):
            raise ValueError(
                f'{flag} takes a covariate and its value, as in temp=130, or steps, as in "temp='
                f'170, 220 from 3000"; got {text!r}'
            )
        levels, changes = ([_value(step[i]) for step in steps if step] for i in (1, 2))
        found[name] = jc.Steps([_value(first), *levels], changes) if later else _value(first)
    return found


def with_steps(data: jc.LifeTest, steps: Sequence[str] | None) -> jc.LifeTest:
    """The data with covariates that the file does not give."""
    given = setting("--steps", steps)
    if len(paths_in(given)) < len(given):
        raise ValueError('--steps needs a change, as in "temp=170, 220 from 3000"')
    return replaced(data, covariates=(data.covariates or {}) | given) if given else data


def _regression(base: Family, terms: Sequence[str]) -> Family:
    scale, formulas = str(time_scale_of(base)), dict[str, list[str]]()
    for text in terms:
        named = re.fullmatch(r"\s*(\w+)\s*=(.*)", text)
        name, formula = named.groups() if named else (scale, text)
        formulas.setdefault(name, []).append(formula)
    return jc.regression(base, **formulas)


def life(text: str, terms: Sequence[str]) -> jc.Lifetime:
    """A family with its parameters, which with terms are those of the regression."""
    return parsing.life(text, lambda base: _regression(base, terms) if terms else base)


def family_and_values(text: str, terms: Sequence[str]) -> tuple[Family, dict[str, Tree]]:
    """The same with only some of the parameters, or none."""
    base, values = parsing.family_and_values(text)
    return _regression(base, terms) if terms else base, values


def arms(texts: Sequence[str]) -> jc.Arms:
    """An ``Arms`` plan from words such as "type1 n=20 time=8000; temp=170; volts=5"."""
    parts = [text.split(";") for text in texts]
    return jc.Arms([(parsing.plan(plan), setting("--arm", rest)) for plan, *rest in parts])


@dataclasses.dataclass(frozen=True)
class Analysis:
    """The test that a command reads, and the flags that build on a family for it."""

    data: jc.LifeTest
    flags: Mapping[str, Any]

    @classmethod
    def of(cls, file: str, flags: Mapping[str, Any]) -> "Analysis":
        """Read the file."""
        return cls(with_steps(parsing.data(file, flags), flags.get("steps")), flags)

    def family(self, base: Family) -> Family:
        """Each flag that is set wraps the family so far, from the threshold out to the groups."""
        data, flags, shared = self.data, self.flags, self.flags["shared"] or ()
        if shared and not (flags["causes"] or flags["mixture"] > 1 or flags["groups"]):
            raise ValueError("--shared is for use with --causes, --mixture or --groups")
        built = jc.shifted(base, data.signed) if flags["threshold"] else base
        built = _regression(built, flags["terms"] or ())
        if flags["causes"]:
            if (known := with_columns(data, causes=True).cause) is None:
                raise ValueError("--causes needs a column of failure modes: name it with --cause")
            built = jc.competing(dict.fromkeys(sorted(texts_of(known.names)), built), shared=shared)
        if flags["mixture"] > 1:
            labels = string.ascii_lowercase[: flags["mixture"]]
            built = jc.mixture(dict.fromkeys(labels, built), shared=shared)
        if flags["limited"]:
            built = jc.limited(built)
        if by := flags["groups"]:
            levels = levels_of(column_of(data.covariates, by))
            built = jc.groups(dict.fromkeys(levels, built), shared=shared, by=by)
        return built

    def families(self, bases: Iterable[Family]) -> tuple[list[Family], list[str]]:
        """Those that the flags can build on, built; and why each of the others cannot be."""
        found, faults = [], []
        for base in bases:
            try:
                found.append(family_for(self.family(base), self.data))
            except ValueError as fault:
                faults.append(f"{base.__name__} is left out: {fault}")
        return found, faults

    def fit(self, family: str, fix: list[str] | None) -> jc.Fit:
        """The fit by likelihood, which must have an estimate or at least a bound."""
        kind = self.family(parsing.family(family))
        return require_answer(jc.fit(kind, self.data, fixed=parsing.held(fix)))

    def use(self, pairs: Sequence[str] | None, family: Family) -> dict[str, Tree]:
        """The setting of ``--use``, all of which the family must read."""
        found = setting("--use", pairs)
        if stray := [name for name in found if name not in covariates_read(family, self.data)]:
            raise ValueError(f"--use sets {stray[0]}, which is in neither --terms nor --groups")
        return found

    def without(self, modes: Sequence[str] | None) -> Sequence[str]:
        """The modes of ``--without``."""
        if modes and (
            not self.flags["causes"] or self.flags["limited"] or self.flags["mixture"] > 1
        ):
            raise ValueError("--without needs --causes, with no --mixture or --limited")
        return modes or ()


def require_answer(fit: jc.Fit) -> jc.Fit:
    """Refuse a fit that has neither converged nor has a Weibayes bound."""
    if not (fit.converged or has_only_a_bound(fit)):
        raise ValueError(f"the fit to {title_of(fit.data)} did not converge, {fit.status}")
    return fit


def fractions(quantiles: Sequence[float] | None, b_lives: Sequence[float] | None) -> list[float]:
    """The fractions failed that ``--quantile`` and ``--b`` ask about."""
    if stray := [x for x in b_lives or () if not 0 < x < 100]:
        raise ValueError(
            f"--b takes a percentage between 0 and 100, as in --b 10; got {stray[0]:g}"
        )
    return list(dict.fromkeys([*(quantiles or ()), *(x / 100 for x in b_lives or ())]))
