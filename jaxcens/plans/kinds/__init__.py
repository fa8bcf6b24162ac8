"""The built-in plans, a file for each kind."""
