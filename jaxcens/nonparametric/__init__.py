"""Estimates and intervals that assume no family."""
