"""Covariance shrinkage for MVDR beamformers, chosen from the data alone.

The public names are listed in `__init__.pyi`. They are imported on first use, so
`import jaxshrink` loads no JAX, matplotlib or file reader.

The examples in the docstrings assume `jax`, `jax.numpy as jnp`, `numpy as np` and `jaxshrink as
js`, and `snapshots, steering, covariance = js.scenarios.ula(jax.random.key(0), 40)[:3]`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
