"""Likelihood, fitting, intervals, Bayes and model checks."""
