"""The builders, a file each. The three with named parts share ``parts``."""
