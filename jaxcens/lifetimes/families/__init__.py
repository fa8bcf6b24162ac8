"""The built-in families, a file each."""
