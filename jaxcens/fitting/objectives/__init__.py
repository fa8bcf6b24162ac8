"""What a fit maximises: the likelihood, spacings, or minus a sum of squares."""
