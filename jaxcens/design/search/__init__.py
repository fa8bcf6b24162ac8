"""Searches over fixed schemes."""
