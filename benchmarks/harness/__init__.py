"""What the measures share: the peers, the clocks, fresh processes and tables."""
