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

from jaxshrink.core.beamforming import noise_power, optimal_sinr, square_factor, trial_loss
from jaxshrink.core.linalg import scaled, serial_on_cpu
from jaxshrink.core.looks import each_look
from jaxshrink.core.rows import Snapshots
from jaxshrink.core.space_time import Pulses
from jaxshrink.core.trial import Trial
from jaxshrink.core.types import Estimate, finite_status
from jaxshrink.methods.method import Pairs
from jaxshrink.plumbing.tracing import Trace, call_now, hoist
from jaxshrink.plumbing.user_code import tracing
from jaxshrink.scenarios.draws import FromData, Padded, subkeys
from jaxshrink.scenarios.table import SCENARIOS
from jaxshrink.sweeps.metrics import RATIOS, Metric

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
    def shape(self) -> tuple:
        """All that shapes its program, apart from L."""
        return self.static, *(value.shape for value in self.continuous.values())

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
    """What a point's trials have in common. `fixed` is that of `Trials`, if it is found ahead."""

    key: Any
    inputs: tuple
    snapshots: Any
    fixed: Any = None


class Outcome(NamedTuple):
    """What is kept of each trial, method and look. `metrics` has one more axis, of numbers."""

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
    trial = trial._replace(pulses=trial.pulses and Pulses(trial.pulses))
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
    drawn, new_key = partial(_briefly, point), partial(jax.random.key, 0, impl="threefry2x32")
    if concrete:
        return call_now(drawn, point.inputs, new_key())
    trial = Trace.now(drawn, point.inputs, jax.eval_shape(new_key)).shapes
    if not point.pads:
        return trial
    shape = point.snapshots, trial.snapshots.shape[1]
    return trial._replace(snapshots=jax.ShapeDtypeStruct(shape, trial.snapshots.dtype))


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

    def fixed(self, shared: Shared) -> dict[int, list[Array]]:
        """All of the draw and its truth that no key changes, for each L that has its own draw."""
        given, key = (shared.inputs, shared.snapshots), trial_key(shared.key, jnp.int32(0))
        lengths = self.lengths[-1:] if self.pads else self.lengths
        return {x: hoist(partial(self._draw, x, True), given, key)[0](given) for x in lengths}

    def _draw(self, rows: int, with_truth: bool, given: tuple, key: Array) -> Trial:
        inputs, count = given
        padded = self.pads and len(self.lengths) > 1
        trial = draw(inputs, self.static, Padded(rows, count) if padded else rows, key)
        if not with_truth:
            return trial
        # A square factor halves the work of a score. Other metrics may draw from the scene's own.
        only_scores = all(metric.name in RATIOS for metric in self.metrics)
        factor = square_factor(trial) if only_scores else trial.factor
        return self._with_truth(trial)._replace(factor=factor)

    def _with_truth(self, trial: Trial) -> Trial:
        """With what the scores of all the methods read."""
        if any(metric.name == "snr_loss" for metric in self.metrics):
            trial = trial._replace(noise_power=noise_power(trial))
        return trial._replace(best_sinr=optimal_sinr(trial))

    def load(self, shared: Shared, item: Array) -> Trial:
        point_key, inputs, count, fixed = shared
        key, rows = trial_key(point_key, item), self.lengths[-1]

        def drawn(length: int) -> Trial:
            function: Any = partial(self._draw, length, fixed is not None)
            given = inputs, count
            if fixed is not None:
                function, given = hoist(function, given, key)[1], fixed[length]
            trial = (function if self.pads else _serial(function))(given, key)
            spare = (0, rows - length), (0, 0)
            return trial._replace(snapshots=jnp.pad(trial.snapshots, spare))

        if len(self.lengths) == 1:
            return drawn(rows)
        trial = drawn(rows) if self.pads else self._at_length(count, drawn)
        snapshots = scaled(trial.snapshots, (jnp.arange(rows)[:, None] < count).astype(float))
        return trial._replace(snapshots=Snapshots(snapshots, count))

    def finish(
        self, shared: Shared, item: Array, trial: Trial, estimates: list[Estimate]
    ) -> Outcome:
        if not self.metrics:
            return score(trial, estimates)
        key = subkeys(trial_key(shared.key, item), jnp.asarray(_METRICS_STREAM))
        trial = self._with_truth(trial)

        def measured(length: int) -> Array:
            padded = isinstance(trial.snapshots, Snapshots)
            plain = trial._replace(snapshots=trial.snapshots[0][:length]) if padded else trial
            return _serial(partial(_measure, self.metrics))(estimates, plain, key)

        ours = all(metric.built_in for metric in self.metrics)  # They never read the snapshots.
        stored = measured(self.lengths[-1]) if ours else self._at_length(shared.snapshots, measured)
        return score(trial, estimates)._replace(metrics=stored)

    def _at_length(self, count: Array, function: Callable[[int], Any]) -> Any:
        """`function(count)`. A user's code needs L while it is traced, so each L has a branch."""
        branches = [partial(function, length) for length in self.lengths]
        return lax.switch((jnp.array(self.lengths) < count).sum(), branches)


def _serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function may call LAPACK itself, which must not be batched on a CPU.

    Without the lambda, a `partial` would pass for their own branch, and all be traced twice.
    """
    return serial_on_cpu(lambda *arguments: function(*arguments))


def score(trial: Trial, estimates: list[Estimate]) -> Outcome:
    """The `Outcome` (calls, looks) without metrics. Each of the `estimates` holds some calls."""
    fields = ((e.weights, e.rho, e.steps, e.status) for e in estimates)
    weights, *others = map(jnp.concatenate, zip(*fields, strict=True))
    loss = jax.vmap(trial_loss, (0, None))(weights, trial)
    loss, rho, steps, status = (field.reshape(len(loss), -1) for field in (loss, *others))
    status = jax.vmap(jax.vmap(finite_status))(loss, status).astype(jnp.int8)
    segment = jnp.full(loss.shape, INDEPENDENT if trial.segment is None else trial.segment, "i")
    return Outcome(loss, rho.astype(loss.dtype), steps.astype("i"), status, segment)


def _measure(
    metrics: tuple[Metric, ...], estimates: list[Estimate], trial: Trial, key: Array
) -> Array:
    """(calls, looks, columns). All get the same key, so that they are compared on equal draws."""

    def of_one(estimate: Estimate) -> Array:
        columns = [  # Any but a ratio may call LAPACK, so it takes the looks in turn.
            each_look(partial(x.measure, key), trial, estimate, width=int(x.name not in RATIOS))
            for x in metrics
        ]
        return jnp.atleast_2d(jnp.concatenate(columns, axis=-1))

    return jnp.concatenate([lax.map(of_one, family) for family in estimates])
