"""Tests of a fitted model, and comparison of families."""
