"""The parts of the benchmark. Each runs some problems, and makes a table or a plot."""
