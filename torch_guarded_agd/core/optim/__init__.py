"""The side that faces torch: `step`, param groups, saved state, and the loop behind them."""
