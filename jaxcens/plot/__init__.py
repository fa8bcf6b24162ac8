"""Plots. Each draws on ``ax``, or on a new figure, and returns the Matplotlib ``Axes``."""

from jaxcens.plot.designs import arms, inspections, operating_characteristic, rule
from jaxcens.plot.fits import forecast, hazard, survival, timeline
from jaxcens.plot.models import incidence, life_stress, residuals
from jaxcens.plot.paper import probability
from jaxcens.plot.parameters import contours, posterior, profile, region
from jaxcens.plot.plans import coverage, duration, sampling, trade_off

__all__ = [
    "arms",
    "contours",
    "coverage",
    "duration",
    "forecast",
    "hazard",
    "incidence",
    "inspections",
    "life_stress",
    "operating_characteristic",
    "posterior",
    "probability",
    "profile",
    "region",
    "residuals",
    "rule",
    "sampling",
    "survival",
    "timeline",
    "trade_off",
]
