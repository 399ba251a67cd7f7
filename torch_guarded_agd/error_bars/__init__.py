"""Standard errors. The formulas serve a single fit and the rows of a batch alike."""
