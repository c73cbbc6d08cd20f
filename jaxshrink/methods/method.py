"""A `Method` is an estimator with what is known of it, and a `Call` is one with its options."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxshrink.core.arrays.pure import on_live_channels
from jaxshrink.core.beamforming import noise_power
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate
from jaxshrink.estimators.answers import as_estimate, weights_alone
from jaxshrink.estimators.floor import with_gain_floor
from jaxshrink.estimators.learned.model import Model, with_only_floats
from jaxshrink.plumbing.arguments import is_hashable, name_of
from jaxshrink.plumbing.tracing import Trace
from jaxshrink.plumbing.user_code import tracing
from jaxshrink.tuning.fixed_point import MAX_STEPS

Pairs = tuple[tuple[str, Any], ...]

FOR_EVERY_METHOD = ("persymmetric", "min_white_noise_gain_db")
FROM_THE_TRIAL = ("target", "manifold", "sector", "pulses")
_NUMPY_REMEDY = ", or keep it as it is and wrap it: js.from_numpy(function)"
_our_signature = functools.cache(inspect.signature)


@dataclass(frozen=True)
class Method:
    """An estimator `(snapshots, steering, ...)`, whose other arguments are its options.

    The fields after the first are promises that let it run faster. A user's function makes none.

    Attributes:
        function: returns an `Estimate`, a covariance or just the weights. An oracle's first
            argument is named `trial`, and is a whole `Trial`, true covariance included.
        native: whether it takes padded `Snapshots`, zero rows in a manifold, and traced floats.
        direct: whether it has no fixed point, so that all trials take equally long.
        spectral: whether it needs only the sample covariance and the count of snapshots.
        mends: whether it leaves out idle channels, where `fit` has not already done so.
        slowness: how many times fewer trials it gets where every method is run.
        title: its name in a figure.
        needs_covariance: whether the caller has no use for bare weights, so that they are an error.
    """

    function: Callable[..., Any]
    native: bool = False
    direct: bool = False
    spectral: bool = False
    mends: bool = False
    slowness: int = 1
    title: str = ""
    needs_covariance: bool = False

    @property
    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        return (_our_signature if self.native else inspect.signature)(self.function).parameters

    @property
    def oracle(self) -> bool:
        return next(iter(self._parameters), None) == "trial"

    @property
    def keywords(self) -> dict[str, inspect.Parameter]:
        """The function's named arguments after the data."""
        after = list(self._parameters.values())[1 if self.oracle else 2 :]
        return {p.name: p for p in after if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}

    @property
    def takes_any_keyword(self) -> bool:
        return any(p.kind is p.VAR_KEYWORD for p in self._parameters.values())

    def takes(self, option: str) -> bool:
        return option in self.keywords or option in FOR_EVERY_METHOD

    def requires(self, option: str) -> bool:
        parameter = self.keywords.get(option)
        return parameter is not None and parameter.default is parameter.empty

    def run(self, trial: Trial, *, min_white_noise_gain_db: Any = None, **options: Any) -> Estimate:
        """Estimate with the two options that suit every method, and with the function's own.

        The trial's target, manifold, sector and pulses go to the methods that take them.
        """
        trial = without_idle_channels(trial, options.get("persymmetric")) if self.mends else trial
        data: Any = trial.snapshots
        data = data if isinstance(data, Snapshots) else Snapshots(data)
        data = data.heard() if self.native else data
        if "persymmetric" not in self.keywords and options.pop("persymmetric", False):
            data = data.mirrored()
        for name in filter(self.takes, FROM_THE_TRIAL):
            value = getattr(trial, name) if options.get(name) is None else options[name]
            if value is not None or self.requires(name):
                options[name] = value
        if self.native and options.get("noise_power") is True:
            options["noise_power"] = noise_power(trial)
        weighted = data.kept.soft and not self.native  # Ours find them in `data`.
        if weighted and "mask" not in self.keywords:
            raise ValueError(
                "the mask holds weights, which this method would ignore; give its function an "
                "argument named mask, or give a mask of booleans"
            )
        if weighted or self.requires("mask"):
            options["mask"] = data.kept.mask
        # Without its own `jit`, one of our functions can take a traced step limit.
        function = inspect.unwrap(self.function) if self.native else self.function
        trial = trial._replace(snapshots=data if self.native else data.rows)
        with tracing(function, _NUMPY_REMEDY):
            result = function(trial, **options) if self.oracle else function(*trial[:2], **options)
        floor = None if min_white_noise_gain_db is None else "min_white_noise_gain_db"
        needs = "detection" if self.needs_covariance else floor
        bare = functools.partial(_refuse_weights, needs, function) if needs else weights_alone
        result = as_estimate(result, trial.steering, "an estimator", bare)
        if min_white_noise_gain_db is None:
            return result
        look = trial.steering if result.steering is None else result.steering
        return with_gain_floor(result, look, min_white_noise_gain_db, data.channels)


def without_idle_channels(trial: Trial, persymmetric: bool | None = False) -> Trial:
    """The trial as the pure function of a method that `mends` would see it."""
    data = trial.snapshots if isinstance(trial.snapshots, Snapshots) else Snapshots(trial.snapshots)
    if data.channels is not None:
        return trial
    given = {name: getattr(trial, name) for name in ("steering", "target", "manifold")}
    given |= {"snapshots": data.rows, "mask": data.kept.mask, "persymmetric": persymmetric}
    arrays = on_live_channels(given, idle=True)
    return trial._replace(**arrays | {"snapshots": arrays["snapshots"]._replace(kept=data.kept)})


def built_in(function: Callable[..., Any], title: str, **promises: Any) -> Method:
    return Method(function, title=title, native=True, **promises)


def _refuse_weights(needs_covariance: str, function: Any, weights: Any) -> Estimate:
    raise ValueError(
        f"{needs_covariance} needs an Estimate or a covariance, not bare weights; let "
        f"{name_of(function)} return the (N, N) covariance that it inverts. In NumPy, wrap it "
        'as js.from_numpy(function, returns="covariance")'
    )


@dataclass(frozen=True, eq=False)
class _Unhashable:
    """A fixed option that cannot key a program by its value, and does so by its identity."""

    value: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Call:
    """A method with its options, as a pytree.

    Floats and arrays are `traced`, so one program serves all their values. The rest are `fixed`.
    """

    method: Method = field(metadata={"static": True})
    fixed: Pairs = field(metadata={"static": True})
    traced: dict[str, Any]

    @classmethod
    def of(cls, method: Method, options: Mapping[str, Any]) -> "Call":
        if method.native and (model := options.get("model")) is not None:
            options = {**options, "model": with_only_floats(model)}
        traced = {name: jax.tree.map(np.asarray, x) for name, x in options.items() if _traceable(x)}
        if method.native and method.takes("max_steps"):
            traced["max_steps"] = np.asarray(options.get("max_steps", MAX_STEPS))
        return cls(method, _as_fixed(options, options.keys() - traced), traced)

    def fixing(self, names: Iterable[str]) -> "Call":
        """The same call, in which the function sees these options' very values."""
        names = set(names)
        plain = jax.tree.map(lambda x: x if x.ndim else x.item(), self.traced)
        traced = {name: value for name, value in self.traced.items() if name not in names}
        return replace(self, fixed=self.fixed + _as_fixed(plain, names), traced=traced)

    @property
    def options(self) -> dict[str, Any]:
        fixed = {name: x.value if isinstance(x, _Unhashable) else x for name, x in self.fixed}
        return fixed | self.traced

    @property
    def kind(self) -> tuple:
        """Equal for calls that differ only in the values of their traced options."""
        leaves, structure = jax.tree.flatten(self)
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

    @property
    def _has_users_model(self) -> bool:
        return getattr(self.traced.get("model"), "architecture", None) == "custom"

    @property
    def is_ours(self) -> bool:
        """Whether it runs none of the user's code."""
        return self.method.native and not self._has_users_model

    @property
    def pads(self) -> bool:
        """Whether it can be given padded snapshots. A user's function must require a `mask`.

        A user's model might not expect the extra modes.
        """
        return (self.method.native or self.method.requires("mask")) and not self._has_users_model

    @property
    def geometric(self) -> bool:
        """Whether it sees a trial's manifold and sector. One that can do without must ask to."""
        model = self.traced.get("model")
        required = isinstance(model, Model) and model.requires("manifold")
        return self.options.get("manifold", required or self.method.requires("manifold"))

    def lacks(self, trial: Trial) -> str | None:
        """What it needs and the trial does not have, with the way to give it."""
        if self.geometric and not trial.has_manifold:
            return "the array's manifold, with one response a row: js.Trial(..., manifold=...)"
        if self.method.requires("pulses") and not (trial.pulses or self.options.get("pulses")):
            return "the number of pulses: an option of the method, or js.Trial(..., pulses=...)"
        return None

    def seen(self, trial: Trial) -> Trial:
        """The trial without what this call does not get, so that more scenes share a program."""
        # A sector says where the signal is, so it has no use once `signal=False` rules one out.
        signal_free = self.method.native and self.options.get("signal") is False
        gets = {"manifold": self.geometric, "sector": self.geometric and not signal_free}
        taken = [x for x in (*self.method.keywords, *self.options) if gets.get(x, True)]
        return trial._replace(**{name: None for name in FROM_THE_TRIAL[1:] if name not in taken})

    def run(self, trial: Trial) -> Estimate:
        switches = ("manifold", "signal") if self.method.native else ("manifold",)
        options = {name: value for name, value in self.options.items() if name not in switches}
        return self.method.run(trial if self.method.oracle else self.seen(trial), **options)

    def fitted_to(self, trial: Trial) -> "Call":
        """This call, with those options fixed that the function must see, as to branch on them.

        Tracing it on a trial of these shapes also brings out its errors before any work.
        """
        if self.method.native or _traces(self, trial):
            return self
        all_fixed = self.fixing(self.traced)
        Trace.now(Call.run, all_fixed, trial)
        names = set(self.traced)
        needed = [name for name in names if not _traces(self.fixing(names - {name}), trial)]
        return fewest if _traces(fewest := self.fixing(needed), trial) else all_fixed


def _traceable(value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    numeric = (
        isinstance(leaf, float | complex | np.inexact)
        or (isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind in "biufc")
        for leaf in leaves
    )
    return isinstance(value, Model) or (bool(leaves) and all(numeric))


def _as_fixed(options: Mapping[str, Any], names: Iterable[str]) -> Pairs:
    values = ((name, options[name]) for name in sorted(names))
    return tuple((name, x if is_hashable(x) else _Unhashable(x)) for name, x in values)


def _traces(call: Call, trial: Trial) -> bool:
    try:
        Trace.now(Call.run, call, trial)
    except Exception:  # An abstract number can trip a user's code in any way.
        return False
    return True
