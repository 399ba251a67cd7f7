"""Least squares: Jacobians from ordinary autograd code, Gauss-Newton steps, and error bars."""
