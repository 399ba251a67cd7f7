"""Sequential quadratic programming, as pure steps on tensors with a row for each problem."""
