"""Fits, profile intervals and posteriors on hard samples, against a reference in NumPy."""
