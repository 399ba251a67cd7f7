"""Self-scaled quasi-Newton steps in the learned geometry, under the paper's guard."""
