"""Monte Carlo at scale."""
