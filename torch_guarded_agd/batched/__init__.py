"""Many independent small problems at once. Each tensor here has a row for each problem."""
