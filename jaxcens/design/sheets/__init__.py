"""Run sheets: a plan as numbered steps in words, for the person who runs the test."""
