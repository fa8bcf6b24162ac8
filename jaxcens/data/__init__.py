"""The outcome of a test, and ways to get one from a file."""
