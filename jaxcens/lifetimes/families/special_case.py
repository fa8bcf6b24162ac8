"""Families that are another family with something held fixed."""

from jax import Array

from jaxcens.lifetimes.base import Lifetime, ScipyDistribution
from jaxcens.lifetimes.integrals import mean_of
from jaxcens.lifetimes.law import Law


class SpecialCase(Lifetime):
    """A family that borrows the formulas of a more general one."""

    def _general(self) -> Lifetime:
        raise NotImplementedError

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return Law(self._general()).cumulative(x)

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return Law(self._general()).log_cumulative(x)

    def log_hazard_at_log(self, x: Array) -> Array:
        return Law(self._general()).log_hazard(x)

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return Law(self._general()).log_time(log_cumhaz)

    def log_time_at(self, cumhaz: Array) -> Array:
        return Law(self._general()).sampled_log_time(cumhaz)

    def mean(self) -> Array:
        return mean_of(Law(self._general()))

    def to_scipy(self) -> ScipyDistribution:
        return self._general().to_scipy()
