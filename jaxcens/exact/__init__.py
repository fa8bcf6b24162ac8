"""What a plan delivers under a lifetime, computed without simulation."""
