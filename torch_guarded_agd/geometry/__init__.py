"""The learned geometry in which the guarded optimizers step."""
