"""Plots. Each draws on ``ax``, or on a new figure, and returns the Matplotlib ``Axes``."""

from jaxcens.plot.fits import hazard, probability, survival, timeline
from jaxcens.plot.models import incidence, life_stress, residuals
from jaxcens.plot.parameters import contours, posterior, profile
from jaxcens.plot.plans import coverage, duration, sampling, trade_off

__all__ = [
    "contours",
    "coverage",
    "duration",
    "hazard",
    "incidence",
    "life_stress",
    "posterior",
    "probability",
    "profile",
    "residuals",
    "sampling",
    "survival",
    "timeline",
    "trade_off",
]
