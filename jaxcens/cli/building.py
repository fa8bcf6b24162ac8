"""From flags to families built from others, to arms, and to the quantities that are reported."""

import re
import string
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

import jaxcens as jc
from jaxcens.cli import parsing
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.types import Tree
from jaxcens.data.covariates import Covariate, path_of, paths_in
from jaxcens.data.labels import Labels
from jaxcens.data.preparing import with_columns
from jaxcens.data.strata import strata
from jaxcens.lifetimes.estimands import Of, label_of, setting_of
from jaxcens.models.columns import causes_of, covariates_of
from jaxcens.models.levels import column_of, texts_of
from jaxcens.models.recipe import Family

_SCALES = "scale", "mu", "rate"
_MOST_SETTINGS = 12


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
    scale, formulas = next(x for x in _SCALES if x in ranges_of(base)), dict[str, list[str]]()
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


def _levels(column: Covariate) -> list[Hashable]:
    column = path_of(column).levels
    if isinstance(column, Labels):
        return list(column.names)
    return np.unique(np.asarray(column)[np.isfinite(column)]).tolist()


def family(
    base: Family,
    data: jc.LifeTest,
    *,
    threshold: bool,
    terms: Sequence[str],
    causes: bool,
    mixture: int,
    limited: bool,
    groups: str | None,
    shared: Sequence[str],
) -> Family:
    """Each flag that is set wraps the family so far, in the order of the arguments."""
    if shared and not (causes or mixture > 1 or groups):
        raise ValueError("--shared is for use with --causes, --mixture or --groups")
    built = _regression(jc.shifted(base, data.signed) if threshold else base, terms)
    if causes:
        if (known := with_columns(data, causes=True).cause) is None:
            raise ValueError("--causes needs a column of failure modes: name it with --cause")
        labels = sorted(texts_of(known.names))
        built = jc.competing(dict.fromkeys(labels, built), shared=shared)
    if mixture > 1:
        built = jc.mixture(dict.fromkeys(string.ascii_lowercase[:mixture], built), shared=shared)
    if limited:
        built = jc.limited(built)
    if groups:
        levels = _levels(column_of(data.covariates, groups))
        built = jc.groups(dict.fromkeys(levels, built), shared=shared, by=groups)
    return built


def _tested(fit: jc.Fit | jc.Posterior, names: Sequence[str]) -> Iterator[dict[str, Tree]]:
    """The settings in the data, if they are few. Steps give each of their levels."""
    for found, _ in strata(fit.data, names, _MOST_SETTINGS):
        steps = list(paths_in(found))
        if len(steps) == 1 and path_of(found[steps[0]]).is_stepwise:
            yield from (found | {steps[0]: level} for level in _levels(found[steps[0]]))
        elif not steps:
            yield found


def quantities(
    fit: jc.Fit | jc.Posterior,
    times: Sequence[float],
    chances: Sequence[float],
    use: dict[str, Tree],
) -> dict[str, Of]:
    """The parameters, and what else to report: in ``use``, or else at each setting of the test."""
    kind = type(fit.model.template)
    read = [name for name in covariates_of(kind) if name in (fit.data.covariates or {})]
    if stray := [name for name in use if name not in read]:
        raise ValueError(f"--use sets {stray[0]}, which is in neither --terms nor --groups")
    chances = chances if chances or times or not use else (0.1, 0.5)
    open_names = [name for name in read if name not in use]
    settings = [use | x for x in _tested(fit, open_names)]
    if (times or chances) and not settings:
        raise ValueError(f"say where to estimate with --use, as in --use {open_names[0]}=...")
    found: dict[str, Of] = {name: name for name in fit.free}
    for at in {setting_of(x): x for x in settings}.values():
        asked: list[Of] = [jc.Reliability(t, at) for t in times]
        asked += [jc.Quantile(p, at) for p in chances]
        asked += [jc.Incidence(cause, t, at) for t in times for cause in causes_of(kind)]
        found |= {label_of(of): of for of in asked}
    if use and not paths_in(use):
        factors = (jc.AccelerationFactor(at, use) for at in _tested(fit, read))
        found |= {label_of(of): of for of in factors if of.at != {**of.at, **use}}
    return found
