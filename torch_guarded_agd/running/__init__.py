"""Running an optimizer to its end, and choosing the model by held-out data."""
