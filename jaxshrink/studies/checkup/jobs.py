"""What `jaxshrink check` runs. Each job is a call that a user would make, and answers in dB."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxshrink.core.precision import working_in
from jaxshrink.estimators.tracking import track
from jaxshrink.fitting.detection.detect import detect
from jaxshrink.methods.table import METHODS
from jaxshrink.studies.checkup.yardsticks import SIZES, Size, snapshots_of
from jaxshrink.sweeps.detection.curves import sweep_detection
from jaxshrink.sweeps.sweep import sweep
from jaxshrink.training.trainer import train

# Between them they run a decomposition with a search, a fixed point of Cholesky factors, and a
# network. The other methods are built from the same operations, and take far longer to compile.
TELLING = "s2cm-cv", "ste-cv2", "learned"
_TRAINING_STEPS = 20


class Job(NamedTuple):
    """`run(size, amount, precision)` works on that many trials, cells or snapshots.

    It returns figures in dB, which are NaN where the work failed.
    """

    name: str
    run: Callable[[Size, int, str], np.ndarray]
    size: Size
    amount: int
    precisions: tuple[str, ...] = ("double", "single")
    is_sweep: bool = False
    compiles_once: bool = True


def of_methods(names: Iterable[str], trials: int) -> list[Job]:
    """Each method with fewer snapshots than sensors, and with more. cuSOLVER sees min(L, N)."""
    small, large = SIZES
    sizes = large._replace(snapshots=small.sensors), large
    return [_of_method(name, size, trials) for name in names for size in sizes]


def of_everything(trials: int) -> list[Job]:
    """Every kind of work. Compilation takes most of the time, so most run at one size."""
    small, large = SIZES
    methods = [("s2cm-cv", small), ("s2cm-cv", large), ("s2cm-ae", large), ("ste-cv1", small)]
    methods += [("ste-cv2", large), ("ste-ae", small), ("auto", small)]
    with_manifold = partial(_sweep, "learned", manifold=True)
    return [
        *(_of_method(name, size, trials) for name, size in methods),
        Job("learned-manifold", with_manifold, small, trials, is_sweep=True),
        Job("detect", _detect, large, trials),
        Job("track", _track, small, trials),
        Job("sweep_detection", _curves, small, trials),
        # A model is always in single precision. The reference draws and scores in double.
        Job("train", _train, small, _TRAINING_STEPS, ("single",), compiles_once=False),
    ]


def _of_method(name: str, size: Size, trials: int) -> Job:
    count = -(-trials // METHODS[name].slowness)
    return Job(name, partial(_sweep, name), size, count, is_sweep=True)


def _settings(size: Size, count: int, precision: str, **scene: float) -> dict[str, Any]:
    parameters = {"sensors": size.sensors, **scene}
    return {"trials": count, "precision": precision, "parameters": parameters, "progress": False}


def _sweep(method: str, size: Size, count: int, precision: str, **options: bool) -> np.ndarray:
    """Each trial's loss. A texture gives the iterations work, and `auto` a mix of choices."""
    scene = {} if METHODS[method].direct else {"texture_shape": 2.0}
    settings = _settings(size, count, precision, **scene)
    data = sweep("ula", size.snapshots, [{"name": method, **options}], **settings).data
    return _db(data.loss.where(data.status == 0).values.ravel())


def _curves(size: Size, count: int, precision: str) -> np.ndarray:
    """The threshold, and the SINR that a target needs."""
    settings = _settings(size, count, precision)
    with warnings.catch_warnings():  # A rough threshold is as good to compare as a precise one.
        warnings.filterwarnings("ignore", "a few of the .* trials carry")
        curves = sweep_detection("ula", size.snapshots, "s2cm-cv", pfa=1e-2, **settings)
    return np.array([_db(curves.threshold.item()), curves.required_sinr_db.item()])


def _detect(size: Size, count: int, precision: str) -> np.ndarray:
    """The p-value of each cell of a line."""
    cells, steering = _recording(size, max(count, 2 * size.snapshots), precision)
    return _db(detect(cells, steering, size.snapshots, progress=False).p_value)


def _track(size: Size, count: int, precision: str) -> np.ndarray:
    """The noise that each block's weights let through."""
    with working_in(precision == "double"):
        weights = np.asarray(track(*_recording(size, count, precision)).weights)
    return _db((abs(weights) ** 2).sum(1))


def _train(size: Size, count: int, precision: str) -> np.ndarray:
    """The validation loss before and after."""
    with working_in(precision == "double"):
        return train("ula", size.snapshots, steps=count, progress=False).validation_db


def _recording(size: Size, count: int, precision: str) -> tuple[np.ndarray, np.ndarray]:
    dtype = np.complex128 if precision == "double" else np.complex64
    rows = snapshots_of(np.random.default_rng(0), size.sensors, count)
    return rows.astype(dtype), np.ones(size.sensors, dtype)


def _db(power: Any) -> np.ndarray:
    return 10 * np.log10(np.asarray(power, float))
