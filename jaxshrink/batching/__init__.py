"""The one batch runner, which `fit` and sweeps share."""
