"""What a fit minimises: a file for each method of estimation, on the interface in ``base``."""
