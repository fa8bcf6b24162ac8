"""Log-space arithmetic, special functions, quadrature, roots and minimisation."""
