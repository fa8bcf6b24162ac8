"""The settings of a plan: its times, stresses and shares."""
