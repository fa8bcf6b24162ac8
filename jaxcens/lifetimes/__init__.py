"""How units fail: what a family may define, and all that follows from it."""
