"""Conjugate priors, the improper ones included, and ranges of priors."""

from jaxcens.bayes.prior_ranges import PriorRange
from jaxcens.bayes.priors import Beta, Gamma

__all__ = ["Beta", "Gamma", "PriorRange"]
