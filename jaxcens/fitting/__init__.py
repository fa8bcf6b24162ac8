"""Likelihoods, starting values, fits and their statuses, and refits of simulated tests."""
