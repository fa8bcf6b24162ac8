"""Three printed analyses, each with a family of its own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxcens as jc
from experiments.comparison import Cell, Section
from experiments.published import numbers

Figures = dict[str, Cell]


class InvertedExponential(jc.Lifetime):
    alpha: float = jc.positive()
    scale: float = jc.positive()

    def logsf(self, t: Any) -> Array:
        return self.alpha * jnp.log1p(-jnp.exp(-self.scale / t))


class Rayleigh(jc.Lifetime):
    scale: float = jc.positive()

    def cumulative_hazard(self, t: Any) -> Array:
        return (t / self.scale) ** 2 / 2


class Lomax(jc.Lifetime):
    alpha: float = jc.positive()
    rate: float = jc.positive()

    def cumulative_hazard(self, t: Any) -> Array:
        return self.alpha * jnp.log1p(self.rate * t)


def first_failures() -> Figures:
    """Alkhuffash and Kus: ball bearings in groups of 2, and an index of their performance."""
    times = numbers("17.88 28.92 42.12 45.60 48.40 51.96 67.80 68.64 68.88")
    fit = jc.fit(InvertedExponential, jc.LifeTest.from_groups(times, [2] + [0] * 8, size=2))

    def index(life: jc.Lifetime) -> Array:
        return (life.ppf(0.5) - 20) / (life.ppf(0.75) - life.ppf(0.25))

    span = jc.interval(fit, index, method="wald", level=0.6826894921370859)  # one error each way
    return {
        "alpha": Cell(fit.params["alpha"], 5.90572482392, 5),
        "its standard error": Cell(fit.stderr["alpha"], 4.91274773321, 4),
        "lambda": Cell(fit.params["scale"], 129.999921027, 4),
        "lambda's standard error": Cell(fit.stderr["scale"], 41.6876689537, 3),
        "index": Cell(span.estimate, 0.966679587496, 6),
        "the index's standard error": Cell(span.width / 2, 0.297153049381, 5),
    }


def inspections() -> Figures:
    """Mathematics 10(3), 517: two inspections of Rayleigh lifetimes, in each of two tests."""
    first = jc.LifeTest([0.5, 1.0], removed=[2, 3], failed=[3, 4], since=[0, 0.5])
    second = jc.LifeTest([0.42, 0.84], removed=[2, 6], failed=[1, 5], since=[0, 0.42])
    scales = [jc.fit(Rayleigh, data).params["scale"] for data in (first, second)]
    return {
        "lambda, first test": Cell(scales[0], 0.6625991, 7, reference=0.66258346),
        "lambda, second test": Cell(scales[1], 0.7513559, 7, reference=0.75135045),
    }


def competing_causes() -> Figures:
    """A report on appliances with two Lomax causes. The posterior figures are by quadrature."""
    hours = numbers("11 35 49 170 329 381 708 958 1062 1167 1594 1925 1990 2223 2327 2400")
    data = jc.LifeTest([x / 1000 for x in hours], [0] * 15 + [20], cause=list("ababbabbbababbab"))
    family = jc.competing(a=Lomax, b=Lomax, shared="rate")
    names, prior = ("a_alpha", "b_alpha", "rate"), jc.priors.Gamma(1, 1)

    def in_order(life: Any) -> Array:
        return jnp.where(life.a_alpha <= life.b_alpha, -sum(life.params.values()), -jnp.inf)

    fit, free = jc.fit(family, data), jc.posterior(family, data, dict.fromkeys(names, prior))
    ordered, span = jc.posterior(family, data, in_order), free.interval("rate", method="hpd")
    rows: dict[str, tuple[Any, tuple[float, ...], int]] = {
        "estimate": (fit.params.get, (0.602305, 1.00384, 0.181352), 5),
        "posterior mean": (free.mean, (0.5242, 0.8237, 0.4694), 4),
        "mean given the order": (ordered.mean, (0.47752, 0.87030, 0.46945), 3),
    }
    return {
        f"{label} of {name}": Cell(find(name), known, places)
        for label, (find, values, places) in rows.items()
        for name, known in zip(names, values, strict=True)
    } | {"HPD lower": Cell(span.lower, 0.02547, 4), "HPD upper": Cell(span.upper, 1.4032, 3)}


def run(report: Section) -> None:
    """Worked examples."""
    for example in (
        [inspections] if report.quick else (first_failures, inspections, competing_causes)
    ):
        rows = [{"figure": name, "value": cell} for name, cell in example().items()]
        report.table(example.__name__, str(example.__doc__).rstrip("."), rows)
