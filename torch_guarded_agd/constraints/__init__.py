"""Equalities and inequalities: what a closure returns, and the two methods that meet them."""
