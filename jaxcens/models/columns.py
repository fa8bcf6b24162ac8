"""Which of a test's columns a family reads."""

from jaxcens.core.checks import has_nan
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import on_axis, with_columns
from jaxcens.lifetimes.base import axis_of
from jaxcens.models.recipe import recipe_of


def covariates_of(family: type) -> tuple[str, ...]:
    """The covariates that a family may read."""
    return recipe.covariates if (recipe := recipe_of(family)) else ()


def covariates_read(family: type, data: LifeTest) -> list[str]:
    """Those of them that a test has."""
    return [name for name in covariates_of(family) if name in (data.covariates or {})]


def causes_of(family: type) -> tuple[str, ...]:
    """The causes of failure that a family tells apart."""
    return recipe.causes if (recipe := recipe_of(family)) else ()


def columns_read(family: type) -> tuple[bool, tuple[str, ...]]:
    """Whether a family reads the causes of failure, and which covariates it may read."""
    return bool(causes_of(family)), covariates_of(family)


def on_axis_of(family: type, data: LifeTest) -> LifeTest:
    """The test on the family's own axis. A positive family refuses times that are not positive."""
    moved = on_axis(data, axis_of(family))
    if data.signed and not moved.signed and has_nan(moved.times) and not has_nan(data.times):
        raise ValueError(
            f"{family.__name__} is a family of positive times, but these data are signed and have "
            "some of 0 or below: use a family on the whole line, such as Normal or ExtremeValue, "
            "or a threshold that is signed"
        )
    return moved


def columns_for(family: type, data: LifeTest) -> LifeTest:
    """The test with just the columns that the family's likelihood reads, on its axis."""
    return with_columns(on_axis_of(family, data), *columns_read(family))
