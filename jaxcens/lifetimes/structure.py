"""What a ``Law`` needs to know of a family that is built from others."""

from collections.abc import Mapping
from typing import Protocol, cast

from jax import Array

from jaxcens.core.types import Scalar, Tree
from jaxcens.lifetimes.hooks import Hook, Member, hooks_of


class RecipeProtocol(Protocol):
    """The members are those of ``Form``, in the models package."""

    @property
    def covariates(self) -> tuple[str, ...]: ...
    @property
    def has_cure_fraction(self) -> bool: ...
    def templates(self) -> list[Member]: ...
    def probes(self) -> list[Hook]: ...
    def lives(self, life: Tree, covariates: Mapping[str, Tree]) -> list[Member]: ...
    def is_proper(self, life: Tree) -> Array: ...
    def ends(self, life: Tree) -> tuple[Scalar, Scalar]: ...
    def total_hazard(self, life: Tree) -> Scalar: ...
    def breaks(self, life: Tree) -> list[Array]: ...


def recipe_in(family: type) -> RecipeProtocol | None:
    """None for a family that is not built from others."""
    return cast(RecipeProtocol | None, hooks_of(family).written.get("built_recipe"))
