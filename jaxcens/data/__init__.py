"""The outcome of a test, and the published samples."""
