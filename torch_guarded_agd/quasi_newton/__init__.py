"""Quasi-Newton steps in a compressed gradient subspace, under the paper's guard."""
