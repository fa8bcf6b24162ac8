"""How units fail: one file per family."""
