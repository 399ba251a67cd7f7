"""`LBFGS`: the interface of torch.optim.LBFGS over the method of `GuardedQuasiNewton`."""
