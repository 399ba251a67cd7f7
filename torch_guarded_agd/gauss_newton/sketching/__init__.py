"""Gauss-Newton steps for a few random sums of the residuals, where all of J costs too much."""
