"""`compile=True`: tracing a function with its backward passes, and running it as compiled code."""
