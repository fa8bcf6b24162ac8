"""Conjugate priors, the improper ones included."""

from jaxcens.inference.priors import Beta, Gamma

__all__ = ["Beta", "Gamma"]
