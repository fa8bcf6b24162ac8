"""Which of a test's columns a family reads."""

from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import with_columns
from jaxcens.models.recipe import recipe_of


def covariates_of(family: type) -> tuple[str, ...]:
    """The covariates that a family may read."""
    return recipe.covariates if (recipe := recipe_of(family)) else ()


def causes_of(family: type) -> tuple[str, ...]:
    """The causes of failure that a family tells apart."""
    return recipe.causes if (recipe := recipe_of(family)) else ()


def columns_read(family: type) -> tuple[bool, tuple[str, ...]]:
    """Whether a family reads the causes of failure, and which covariates it may read."""
    return bool(causes_of(family)), covariates_of(family)


def columns_for(family: type, data: LifeTest) -> LifeTest:
    """The test with just the columns that the family's likelihood reads."""
    return with_columns(data, *columns_read(family))
