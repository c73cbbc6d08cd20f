"""A trial's way to numbers: it is drawn from its index, estimated, and scored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxshrink.core.beamforming import optimal_sinr, trial_loss, true_whitener
from jaxshrink.core.linalg import scaled, serial_on_cpu
from jaxshrink.core.rows.snapshots import Snapshots
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.methods.method import Pairs
from jaxshrink.plumbing.tracing import Trace, call_now
from jaxshrink.plumbing.user_code import tracing
from jaxshrink.scenarios.draws import Padded, subkeys
from jaxshrink.scenarios.from_data import FromData
from jaxshrink.scenarios.table import SCENARIOS
from jaxshrink.sweeps.metrics import Metric

NOT_RUN = INDEPENDENT = -1
_METRICS_STREAM = 2**31 - 1  # Folded into a trial's key. No scenario splits its key this far.


class Point(NamedTuple):
    """One cell of a sweep. `static` values shape the program, and `continuous` ones feed it."""

    scenario: Callable[..., Trial]
    snapshots: int
    static: Pairs
    continuous: dict[str, Any]
    key: np.ndarray

    @property
    def pads(self) -> bool:
        """Whether the scenario can draw a traced number of snapshots."""
        return self.scenario in SCENARIOS.values()

    @property
    def identity(self) -> tuple:
        """Equal for points with the same draws."""
        values = ((name, value.tobytes()) for name, value in self.continuous.items())
        return self.scenario, self.snapshots, self.static, *values, self.key.tobytes()

    @property
    def inputs(self) -> tuple[Any, dict[str, Any]]:
        """What a program is given: the scenario as a pytree, and the continuous parameters."""
        has_data = isinstance(self.scenario, FromData)
        return self.scenario if has_data else Partial(self.scenario), self.continuous


class Shared(NamedTuple):
    """What a point's trials have in common. `white` is their `true_whitener`, if they share one."""

    key: Any
    inputs: tuple
    snapshots: Any
    white: Any = None


class Outcome(NamedTuple):
    """What is kept of each trial and method. `metrics` has one more axis, for all their numbers."""

    loss: Any
    rho: Any
    steps: Any
    status: Any
    segment: Any = None
    metrics: Any = None

    @classmethod
    def blank(cls, shape: tuple[int, ...], precision: str, columns: int) -> "Outcome":
        real = np.float64 if precision == "double" else np.float32
        blanks = (np.nan, real), (np.nan, real), (0, np.int32), (NOT_RUN, np.int8)
        fields = [np.full(shape, *blank) for blank in (*blanks, (INDEPENDENT, np.int32))]
        return cls._make([*fields, np.full((*shape, columns), np.nan, real)])


def trial_key(point_key: Any, index: Array) -> Array:
    return subkeys(jax.random.wrap_key_data(point_key, impl="threefry2x32"), index)


def draw(inputs: tuple, static: Pairs, snapshots: Any, key: Array) -> Trial:
    """One trial in the working precision, from a point's `inputs` and `static` values."""
    scenario, continuous = inputs
    with tracing(scenario, ", and draw with jax.random from the key"):
        trial = scenario(key, snapshots, **dict(static), **continuous)
    if not isinstance(trial, Trial):
        raise ValueError(f"a scenario must return a js.Trial, not {type(trial).__name__}")
    flags = {name: getattr(trial, name) for name in ("sector", "segment")}
    numbers = jax.tree.map(
        lambda x: jnp.asarray(x, complex if jnp.iscomplexobj(x) else float),
        trial._replace(**dict.fromkeys(flags)),
    )
    return numbers._replace(**{k: jnp.asarray(x) for k, x in flags.items() if x is not None})


_draw_ours = jax.jit(draw, static_argnums=(1, 2))  # Our code does not change.


def _briefly(point: Point, inputs: tuple, key: Array) -> Trial:
    """A draw to learn from. For our own scenarios, one trace tells of every L."""
    if point.pads:
        return _draw_ours(inputs, point.static, 2, key)
    return draw(inputs, point.static, point.snapshots, key)


def example(point: Point, concrete: bool = False) -> Trial:
    """The shapes of a point's trials, or one of them. This brings out a scenario's errors."""
    drawn = partial(_briefly, point)
    if concrete:
        return call_now(drawn, point.inputs, jax.random.key(0))
    trial = Trace.now(drawn, point.inputs, _abstract_key()).shapes
    if not point.pads:
        return trial
    shape = point.snapshots, trial.snapshots.shape[1]
    return trial._replace(snapshots=jax.ShapeDtypeStruct(shape, trial.snapshots.dtype))


def has_one_truth(point: Point) -> bool:
    """Whether the true covariance is the same in all of a point's trials, whatever their keys."""

    def truth(inputs: tuple, key: Array) -> Array:
        trial = _briefly(point, inputs, key)
        return trial.covariance if trial.factor is None else trial.factor

    keys = jax.ShapeDtypeStruct((2,), _abstract_key().dtype)
    try:  # With `out_axes=None`, `vmap` refuses a result that depends on the key.
        Trace.now(jax.vmap(truth, (None, 0), None), point.inputs, keys)
    except ValueError:
        return False
    return True


def _abstract_key() -> Any:
    return jax.eval_shape(partial(jax.random.key, 0, impl="threefry2x32"))


@dataclass(frozen=True)
class Trials:
    """The `Source` of one program, which serves the rising values of L in `lengths`.

    A trial has the same key whichever lane, batch or device it lands on, and the same draw
    whatever it is padded to.
    """

    static: Pairs
    lengths: tuple[int, ...]
    pads: bool
    metrics: tuple[Metric, ...] = ()

    @classmethod
    def of(cls, point: Point, lengths: tuple[int, ...] = (), metrics: tuple = ()) -> "Trials":
        return cls(point.static, lengths or (point.snapshots,), point.pads, metrics)

    @staticmethod
    def shared(point: Point) -> Shared:
        return Shared(point.key, point.inputs, np.int32(point.snapshots))

    @staticmethod
    def take(trials: np.ndarray) -> np.ndarray:
        return trials.astype(np.int32)

    def load(self, shared: Shared, item: Array) -> Trial:
        point_key, inputs, count, _ = shared
        key, rows = trial_key(point_key, item), self.lengths[-1]

        def own(length: int) -> Trial:
            # A user's function may call LAPACK itself, which must not be batched on a CPU.
            return serial_on_cpu(lambda x, key: draw(x, self.static, length, key))(inputs, key)

        def own_padded(length: int) -> Trial:
            trial = own(length)
            return trial._replace(snapshots=jnp.pad(trial.snapshots, ((0, rows - length), (0, 0))))

        if len(self.lengths) == 1:
            return draw(inputs, self.static, rows, key) if self.pads else own(rows)
        if self.pads:
            trial = draw(inputs, self.static, Padded(rows, count), key)
            snapshots = scaled(trial.snapshots, (jnp.arange(rows)[:, None] < count).astype(float))
        else:
            trial = self._at_length(count, own_padded)
            snapshots = trial.snapshots
        return trial._replace(snapshots=Snapshots(snapshots, count))

    def finish(
        self, shared: Shared, item: Array, trial: Trial, estimates: list[Estimate]
    ) -> Outcome:
        point_key, _, count, white = shared
        if not self.metrics:
            return score(trial, estimates, white)
        key = subkeys(trial_key(point_key, item), jnp.asarray(_METRICS_STREAM))
        trial = trial._replace(best_sinr=optimal_sinr(trial, white))  # Once, for all the methods.

        def measured(length: int) -> Array:
            padded = isinstance(trial.snapshots, Snapshots)
            plain = trial._replace(snapshots=trial.snapshots[0][:length]) if padded else trial
            return serial_on_cpu(partial(_measure, self.metrics))(estimates, plain, key)

        ours = all(metric.built_in for metric in self.metrics)  # They never read the snapshots.
        metrics = measured(self.lengths[-1]) if ours else self._at_length(count, measured)
        return score(trial, estimates)._replace(metrics=metrics)

    def _at_length(self, count: Array, function: Callable[[int], Any]) -> Any:
        """`function(count)`. A user's code needs L while it is traced, so each L has a branch."""
        branches = [partial(function, length) for length in self.lengths]
        return lax.switch((jnp.array(self.lengths) < count).sum(), branches)


@dataclass(frozen=True)
class Whitening:
    """The task that finds a point's `Shared.white`, from any one of its trials."""

    source: Trials

    def __call__(self, shared: Shared, item: Array) -> Array:
        return true_whitener(self.source.load(shared, item))


def score(trial: Trial, estimates: list[Estimate], white: Array | None = None) -> Outcome:
    """The `Outcome` (calls,) without metrics. Each of the `estimates` has an axis of calls."""
    fields = ((e.weights, e.rho, e.steps, e.status) for e in estimates)
    weights, rho, steps, status = map(jnp.concatenate, zip(*fields, strict=True))
    loss = jax.vmap(trial_loss, (0, None, None))(weights, trial, white)
    status = jax.vmap(finite_status)(loss, status).astype(jnp.int8)
    segment = jnp.full(loss.shape, INDEPENDENT if trial.segment is None else trial.segment, "i")
    return Outcome(loss, rho.astype(loss.dtype), steps.astype("i"), status, segment)


def _measure(
    metrics: tuple[Metric, ...], estimates: list[Estimate], trial: Trial, key: Array
) -> Array:
    """(calls, columns). All get the same key, so that methods are compared on the same draws."""

    def of_one(estimate: Estimate) -> Array:
        return jnp.concatenate([metric.measure(estimate, trial, key) for metric in metrics])

    return jnp.concatenate([lax.map(of_one, family) for family in estimates])
