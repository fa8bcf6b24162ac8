"""What a ``Law`` needs to know of a family that is built from others."""

from collections.abc import Mapping
from typing import Protocol, cast

from jax import Array

from jaxcens.core.types import Scalar
from jaxcens.lifetimes.hooks import Hook, Member, hooks_of


class RecipeProtocol(Protocol):
    """The part of a ``Recipe`` that this package uses. The models package documents each member."""

    @property
    def covariates(self) -> tuple[str, ...]: ...
    @property
    def has_cure_fraction(self) -> bool: ...
    def templates(self) -> list[Member]: ...
    def probes(self) -> list[Hook]: ...
    def lives(self, life: Member, covariates: Mapping[str, object]) -> list[Member]: ...
    def is_proper(self, life: Member) -> Array: ...
    def ends(self, life: Member) -> tuple[Scalar, Scalar]: ...
    def total_hazard(self, life: Member) -> Scalar: ...
    def breaks(self, life: Member) -> list[Array]: ...


def recipe_in(family: type) -> RecipeProtocol | None:
    """The recipe that a family is built by, or None if it is not built from others."""
    return cast(RecipeProtocol | None, hooks_of(family).written.get("built_recipe"))
