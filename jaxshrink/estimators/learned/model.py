"""Learned models and their files. The shipped ones are one small network over a set, of modes or of
candidate beamformers.
"""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshrink.core.linalg import mm
from jaxshrink.estimators.learned import candidates
from jaxshrink.estimators.learned.features import INPUTS, Modes
from jaxshrink.plumbing import storage

_LEVELS = 3  # The columns of `Modes.features` after the inputs, which hold log levels.
_WIDTH, _BLOCKS, _HEADS = 48, 3, 4


def initial_parameters(key: Array, manifold: bool = False) -> dict[str, Any]:
    """Random weights with a zero last layer: the AE loading, or an even mix of the candidates."""
    keys = iter(jax.random.split(key, 2 + 4 * _BLOCKS))

    def layer(inputs: int, outputs: int, gain: float = 1.0) -> dict[str, Array]:
        weights = jax.random.normal(next(keys), (inputs, outputs), jnp.float32)
        return {"weights": weights * gain / inputs**0.5, "bias": jnp.zeros(outputs, jnp.float32)}

    blocks = [
        {
            "attend": layer(_WIDTH, _HEADS),
            "context": layer(_HEADS * _WIDTH, _WIDTH),
            "mix": layer(_WIDTH, _WIDTH),
            "update": layer(_WIDTH, _WIDTH, 0.5),
        }
        for _ in range(_BLOCKS)
    ]
    return {
        "embed": layer(candidates.INPUTS if manifold else INPUTS, _WIDTH),
        "blocks": blocks,
        "read": layer(_WIDTH, 1 if manifold else 2 + _LEVELS, 0.0),
    }


def _over_the_set(parameters: dict[str, Any], inputs: Array, counts: Array) -> Array:
    """Outputs (n, ...) for members with `inputs` (n, F), each of which counts so many times."""

    def dense(layer: dict[str, Array], inputs: Array) -> Array:
        outputs = mm(inputs, layer["weights"].astype(inputs.dtype))
        return outputs + jnp.broadcast_to(layer["bias"].astype(inputs.dtype), outputs.shape)

    state = dense(parameters["embed"], inputs)
    for block in parameters["blocks"]:
        attention = jnp.exp(_bounded(dense(block["attend"], state), 8)) * counts[:, None]
        pooled = mm((attention / attention.sum(0, keepdims=True)).T, state)
        context = dense(block["context"], pooled.ravel())
        state += dense(block["update"], _ramp(dense(block["mix"], state) + context[None, :]))
    return _bounded(dense(parameters["read"], state), 12)


def trust_network(parameters: dict[str, Any], inputs: Array) -> Array:
    """The log of each candidate's share, up to a constant."""
    return _over_the_set(parameters, inputs, jnp.ones_like(inputs[:, 0]))[:, 0]


def set_network(parameters: dict[str, Any], modes: Modes) -> Array:
    """The log of the shrunk spectrum λ·eᵘ + a·eᵛ, with u and v for each mode from the network."""
    # With ample snapshots S needs no help, so the corrections fade for L far beyond training.
    fade = (1 + modes.snapshots / (10 * modes.counts.sum())) ** -0.5
    outputs = fade * _over_the_set(parameters, modes.inputs, modes.counts)
    # The AE loading can be decades off. Mixing in other levels undoes that most easily.
    levels = modes.features[:, INPUTS : INPUTS + _LEVELS]
    scale, load = outputs[:, 0], outputs[:, 1] + (_bounded(outputs[:, 2:], 5) * levels).sum(1)
    return jnp.log(modes.values * jnp.exp(scale) + modes.loading * jnp.exp(_bounded(load, 30)))


def _bounded(values: Array, limit: float) -> Array:
    return limit * jnp.tanh(values / limit)


def _ramp(values: Array) -> Array:
    """A smooth ReLU that costs no exponential."""
    return (values + jnp.sqrt(values**2 + 0.25)) / 2 - 0.25


_VERSION = 1
_FORMS = (
    "a js.Model's function must be apply(parameters, snapshots, steering) or "
    "apply(parameters, modes)"
)
_ARCHITECTURES: dict[Any, str] = {set_network: "set-network-1", trust_network: "trust-network-1"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A function with parameters to learn. It is a pytree whose leaves are the parameters.

    Attributes:
        parameters: any pytree, such as a dict of arrays or an Equinox module. Its real and complex
            leaves are trained. The others, such as integers and functions, stay as they are.
        apply: a function of one of two forms, which its number of arguments tells apart.
            `apply(parameters, snapshots, steering)` gives weights (N,), a covariance (N, N) or an
            `Estimate`. It also gets `manifold` (G, N) and `mask` (L,) if it has those arguments.
            `apply(parameters, modes)` gives (n,), the log of each mode's shrunk eigenvalue, up to a
            constant. The default is the shipped network, which has this form.

    >>> def loaded(log_odds, snapshots, steering):
    ...     return js.s2cm(snapshots, jax.nn.sigmoid(log_odds))
    >>> int(js.learned(snapshots, steering, js.Model(-5.0, loaded)).status)
    0
    """

    INPUTS: ClassVar[int] = INPUTS
    """The number of columns of `modes.inputs`."""

    parameters: Any
    apply: Callable[..., Any] = field(default=set_network, metadata={"static": True})

    @property
    def architecture(self) -> str:
        return next((name for f, name in _ARCHITECTURES.items() if f is self.apply), "custom")

    @property
    def sees_snapshots(self) -> bool:
        """Whether `apply` has the form `(parameters, snapshots, steering)`."""
        return sum(map(self.requires, self._arguments.keys() - {"manifold", "mask"})) >= 3

    def takes(self, argument: str) -> bool:
        return argument in self._arguments

    def requires(self, argument: str) -> bool:
        return self._arguments.get(argument, False)

    @property
    def _arguments(self) -> dict[str, bool]:
        """The named arguments of `apply`, and whether each must be given."""
        if not callable(self.apply):
            kind = type(self.apply).__name__
            raise ValueError(f"{_FORMS}, not {kind}; its parameters come first")
        return {
            name: argument.default is argument.empty
            for name, argument in inspect.signature(self.apply).parameters.items()
            if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        }

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the parameters to an `.npz` file that `Model.load` reads.

        Args:
            path: the file to write.
            overwrite: replace a file that exists.
        """
        path = Path(path)
        if path.exists() and not overwrite:
            raise ValueError(f"{path} exists; pass overwrite=True to replace it")
        header = {"architecture": self.architecture}
        storage.write_archive(path, "model", _VERSION, header, named_leaves(self.parameters))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str] | None = None,
        like: "Model | None" = None,
        *,
        manifold: bool = False,
    ) -> "Model":
        """Read a model file. A custom one needs `like`, for its function.

        Args:
            path: the `.npz` file. The default is a shipped model.
            like: for a custom model, one with the same function and the same shapes of parameters.
            manifold: without a path, give the shipped model that takes a manifold.

        Returns:
            The `Model`.
        """
        if path is None:
            return _shipped("trust.npz" if manifold else "learned.npz")
        header, arrays = storage.read_archive(Path(path), "model", _VERSION)
        if like is None:
            geometric = header.get("architecture") == _ARCHITECTURES[trust_network]
            like = jax.eval_shape(lambda: untrained(jax.random.key(0), geometric))
        if header.get("architecture") != like.architecture:
            raise ValueError(
                f"{path} holds a {header.get('architecture')!r} model, not {like.architecture!r}; "
                "in Python, pass a model with the same function as like="
            )
        return cls(fill_leaves(like.parameters, arrays, Path(path)), like.apply)


def untrained(key: Array, manifold: bool) -> Model:
    return Model(initial_parameters(key, manifold), trust_network if manifold else set_network)


def is_float(leaf: Any) -> bool:
    """Whether this leaf of a model is real or complex, and so can be trained."""
    if hasattr(leaf, "dtype"):
        return jax.dtypes.issubdtype(leaf.dtype, np.inexact)
    return isinstance(leaf, float | complex)


def with_floats(parameters: Any, floats: Any) -> Any:
    """The parameters, with the leaves of `floats` in place of their real and complex ones."""
    new = iter(jax.tree.leaves(floats))
    return jax.tree.map(lambda old: next(new) if is_float(old) else old, parameters)


def with_only_floats(model: Model) -> Model:
    """The same model with None for its other leaves, which its function puts back.

    JAX could not trace a function, and would take the value from an integer that is a size.
    """
    if all(map(is_float, jax.tree.leaves(model))):
        return model

    @functools.wraps(model.apply)
    def apply(floats: Any, *arguments: Any, **named: Any) -> Any:
        return model.apply(with_floats(model.parameters, floats), *arguments, **named)

    return Model(jax.tree.map(lambda x: x if is_float(x) else None, model.parameters), apply)


def check_fits(model: Any, manifold: bool) -> None:
    """Raise unless this is a model for use with a `manifold`, or without, as the case is."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a js.Model, not {type(model).__name__}; give a manifold by its name, "
            "as in js.learned(snapshots, steering, manifold=responses)"
        )
    needed = sum(map(model.requires, model._arguments.keys() - {"manifold", "mask"}))
    if needed > 3 or len(model._arguments) == len(inspect.signature(model.apply).parameters) < 2:
        raise ValueError(f"{_FORMS}, not apply({', '.join(model._arguments)})")
    if model.sees_snapshots:
        if manifold and not model.takes("manifold"):
            raise ValueError(
                "this model's function has no argument named manifold; drop the manifold, or "
                "write it as apply(parameters, snapshots, steering, manifold)"
            )
        if not manifold and model.requires("manifold"):
            raise ValueError("this model's function asks for a manifold, and none was given")
    elif manifold and model.apply is not trust_network:
        raise ValueError(
            "this model sees only the spectrum; drop the manifold, or use a model that takes one: "
            "js.Model.load(manifold=True), or any apply(parameters, snapshots, steering, manifold)"
        )
    elif not manifold and model.apply is trust_network:
        raise ValueError("this model was trained with a manifold, and needs one")


@functools.cache
def _shipped(name: str) -> Model:
    return Model.load(Path(__file__).with_name(name))


def _is_stored(leaf: Any) -> bool:
    """A file holds numbers. Functions, text and random keys come from the model given as `like`."""
    if hasattr(leaf, "dtype"):
        return not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, int | float | complex)


def named_leaves(tree: Any) -> dict[str, Any]:
    """A pytree's numbers by their paths."""
    leaves = ((at, x) for at, x in jax.tree.leaves_with_path(tree) if _is_stored(x))
    return {f"leaf.{jax.tree_util.keystr(at, simple=True, separator='.')}": x for at, x in leaves}


def fill_leaves(like: Any, arrays: Mapping[str, np.ndarray], path: Path) -> Any:
    """The pytree shaped `like` that holds the `named_leaves` read from `path`."""
    wanted = named_leaves(like)
    if extra := set(wanted) ^ set(arrays):
        raise ValueError(f"{path} does not fit the model: only one of them has {min(extra)}")
    for name, leaf in wanted.items():
        array = arrays[name]
        if array.shape != np.shape(leaf):
            raise ValueError(f"{path} does not fit the model: {name} has shape {array.shape}")
        if array.dtype.kind not in "bfiuc" or not np.isfinite(array).all():
            raise ValueError(f"{path} is damaged: {name} does not hold finite numbers")
    stored = (
        arrays[name].item() if isinstance(x, int) else arrays[name] for name, x in wanted.items()
    )
    return jax.tree.map(lambda leaf: next(stored) if _is_stored(leaf) else leaf, like)
