"""Gauss-Newton steps for a few random sums of the residuals, where the whole matrix is dear."""
