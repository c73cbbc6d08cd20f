"""Monte Carlo sweeps: the spec, the compiled kernel, the runner, the store and the results."""
