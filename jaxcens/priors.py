"""Conjugate priors, the improper ones included."""

from jaxcens.bayes.priors import Beta, Gamma

__all__ = ["Beta", "Gamma"]
