"""The mean of a statistic over simulated tests, and its unbiased gradient."""
