"""What makes one plan better than another. Lower is better."""
