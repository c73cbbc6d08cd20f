"""The true rate of false alarms of `js.p_values`, and the signal that it needs.

    python experiments/p_values.py gaussian     # rates on Gaussian interference
    python experiments/p_values.py textured     # rates with heavy_tails=True
    python experiments/p_values.py signal       # the SINR for Pd = 0.5
    python experiments/p_values.py cost         # the time for one cell, beside S²CM-CV

No alarm is counted. Given the training snapshots, a Gaussian cell's output is Gaussian. A textured
cell's is too, given its texture and blocked channels, so only those are drawn. Of the scenes,
white noise, `ula`, `stap` and the bell had a part in tuning the detector's constants.
"""

import timeit
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from scipy import linalg, optimize, special

import jaxshrink as js
from jaxshrink.core.rows import Snapshots
from jaxshrink.estimators.detection.law import log_tail
from jaxshrink.estimators.detection.p_values import TrainingSet
from jaxshrink.tuning.minimum import find_root

BATCH, CELLS = 250, 24  # Trials in one call, and textured cells in one trial.
MOST_TILTED = 16  # Up to this L, the few training sets that give most alarms are drawn more often.


class Scene(NamedTuple):
    """Clutter (N, N) over noise of unit power. A Gamma texture of this `shape` is `on` a part."""

    clutter: np.ndarray
    steering: np.ndarray
    on: str = "nothing"
    shape: float = 0.5


def log_threshold(law: Array, log_level: Array | float) -> Array:
    """() the frozen log t at which `log_tail` is `log_level`, which must be negative."""
    log_shares, log_scales, freedom = law = jax.lax.stop_gradient(law)
    exponents = -log_level / freedom
    each = (
        log_scales + exponents + jax.numpy.log(-jax.numpy.expm1(-exponents))
    )  # Each part's own threshold.
    start = each[log_shares.argmax()]
    return find_root(lambda x: log_level - log_tail(law, x), each.min(), each.max(), start)


def waves(sensors: int, frequencies: Any) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(sensors)))


def sources(sensors: int, frequencies: Any, inr_db: Any) -> Scene:
    responses = waves(sensors, frequencies)
    return Scene(responses.T * 10 ** (inr_db / 10) @ responses.conj(), np.ones(sensors, complex))


def spectrum(correlations: np.ndarray, frequency: float) -> Scene:
    return Scene(linalg.toeplitz(correlations), waves(len(correlations), [frequency])[0])


def ula(sensors: int) -> Scene:
    """The paper's line array, with 9 interferers for every 20 sensors."""
    angles = np.linspace(30, 70, round(0.45 * sensors))
    return sources(sensors, np.sin(np.deg2rad(angles)) / 2, 30)


def stap(sensors: int) -> Scene:
    """The paper's ground clutter, on 4 elements, or 2 for N < 16."""
    elements = 4 if sensors >= 16 else 2
    pulses, ridge = sensors // elements, np.cos(np.linspace(0, np.pi, 401)) / 2
    patches = linalg.khatri_rao(waves(pulses, ridge).T, waves(elements, ridge).T)
    look = np.kron(waves(pulses, [0.2])[0], waves(elements, [0.5])[0])
    return Scene(patches @ patches.conj().T * 1000 / 401, look)


def scenes(sensors: int) -> dict[str, Scene]:
    lags, many = np.arange(sensors), 2 * sensors // 3
    return {
        "white": spectrum(0.0 * lags, 0),
        "2 at 50 dB": sources(sensors, [0.21, -0.33], 50),
        "2 at 5 dB": sources(sensors, [0.7 / sensors, -0.33], 5),
        "many, 0-30 dB": sources(sensors, np.linspace(0.2, 0.8, many), np.linspace(0, 30, many)),
        "ula": ula(sensors),
        "stap": stap(sensors),
        "AR 0.8": spectrum(300 * 0.8**lags, 0.15),
        "bell": spectrum(1e3 * np.exp(-((0.3 * lags) ** 2)), 0.2),
    }


def normal(random: np.random.Generator, *shape: int) -> np.ndarray:
    return random.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def tilted(random: np.random.Generator, blocked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """White residuals (T, L) by importance sampling, and their weights (T,).

    Alarms come from training sets whose residual happens to be small along the weakest directions
    of the `blocked` channels. So each trial shrinks some number of those, or none.
    """
    trials, count, _ = blocked.shape
    numbers = np.unique(np.ceil(count * np.array([0.01, 0.25, 0.5, 0.75, 1])).astype(int))
    shrunk = [np.exp(-depth / k * (np.arange(count) < k)) for k in numbers for depth in (4, 9)]
    variances = np.array(shrunk + [np.ones(count)] * len(numbers))
    drawn = normal(random, trials, count) * np.sqrt(random.choice(variances, trials))
    log_ratios = abs(drawn) ** 2 @ (1 - 1 / variances).T - np.log(variances).sum(1)
    directions = np.linalg.eigh(blocked @ blocked.conj().swapaxes(1, 2))[1]
    return (directions @ drawn[..., None])[..., 0], 1 / np.exp(log_ratios).mean(1)


class Rows(NamedTuple):
    """Rows x = `mean` + r·s, where r has this `variance` given the texture and blocked channels."""

    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def draw(cls, random: np.random.Generator, scene: Scene, *shape: int) -> Self:
        powers, modes = np.linalg.eigh(scene.clutter)
        texture = np.ones((*shape, 1))
        if scene.on != "nothing":
            texture = random.gamma(scene.shape, 1 / scene.shape, texture.shape)
        powers = texture * np.maximum(powers, 0) + (texture if scene.on == "everything" else 1)
        look = modes.conj().T @ scene.steering
        rows = normal(random, *shape, len(look)) * np.sqrt(powers)
        variance = 1 / (abs(look) ** 2 / powers).sum(-1)
        best_output = (rows / powers) @ look.conj() * variance
        return cls((rows - best_output[..., None] * look) @ modes.T, variance)


@partial(jax.jit, static_argnames="heavy_tails")
def detectors(
    snapshots: Array, steering: Array, cells: Array, levels: Any, heavy_tails: bool
) -> tuple[Array, ...]:
    """For each trial the weights, the log threshold at each level, and its cells' log scales."""

    def one(rows: Array, own_cells: Array) -> tuple[Array, ...]:
        detector = TrainingSet.of(Snapshots(rows), heavy_tails).look(steering)
        thresholds = jax.vmap(partial(log_threshold, detector.law))(jax.numpy.log(levels))
        return detector.weights, thresholds, jax.vmap(detector.log_scale)(own_cells)

    return jax.vmap(one)(snapshots, cells)


class Outputs(NamedTuple):
    """For each trial and cell: |mean|² and variance of wᴴx, and the threshold at each level."""

    offset: np.ndarray
    variance: np.ndarray
    thresholds: np.ndarray
    weight: np.ndarray

    @classmethod
    def draw(
        cls, random: np.random.Generator, scene: Scene, count: int, levels: Any, heavy_tails: bool
    ) -> Self:
        rows = Rows.draw(random, scene, BATCH, count)
        residuals, weight = normal(random, BATCH, count), np.ones(BATCH)
        if count <= MOST_TILTED:
            blocked = rows.mean / np.sqrt(rows.variance)[..., None]
            residuals, weight = tilted(random, blocked)
        snapshots = rows.mean + (residuals * np.sqrt(rows.variance))[..., None] * scene.steering
        exact = scene.on == "nothing" and not heavy_tails
        cells = Rows.draw(random, scene, BATCH, 1 if exact else CELLS)
        found = detectors(snapshots, scene.steering, cells.mean, np.array(levels), heavy_tails)
        weights, thresholds, scales = map(np.asarray, found)
        offset, variance = abs(cells.mean @ weights.conj()[..., None])[..., 0] ** 2, cells.variance
        if exact:
            image = weights.conj() @ scene.clutter + weights.conj()
            offset, variance = 0 * offset, (image * weights).sum(1, keepdims=True).real
        return cls(offset, variance, np.exp(thresholds[:, None] + scales[..., None]), weight)

    def probability(self, level: int, signal: float = 0.0) -> tuple[float, float]:
        """Of an alarm at that place among the levels, with a Rayleigh target; and its error."""
        variance = self.variance + signal
        threshold, offset = self.thresholds[..., level] / variance, self.offset / variance
        gap = np.sqrt(threshold) - np.sqrt(offset)
        chances, near = (gap < 0) * 1.0, (abs(gap) < 5) & (offset < 1e5)
        chances[near] = 1 - special.chndtr(2 * threshold[near], 2, 2 * offset[near])
        terms = chances.mean(1) * self.weight / self.weight.mean()
        return terms.mean(), terms.std() / np.sqrt(len(terms))


def simulate(
    scene: Scene, count: int, levels: Any, heavy_tails: bool, trials: int, seed: Any
) -> Outputs:
    random, calls = np.random.default_rng(seed), range(-(-trials // BATCH))
    batches = [Outputs.draw(random, scene, count, levels, heavy_tails) for _ in calls]
    return Outputs(*map(np.concatenate, zip(*batches, strict=True)))


def required_sinr_db(outputs: Outputs, scene: Scene, pfa: float) -> float:
    """For Pd = 0.5, between the levels whose true rates lie on either side of `pfa`."""
    look, few = scene.steering, Outputs(*(field[:2000] for field in outputs))
    gain = (look.conj() @ np.linalg.solve(scene.clutter + np.eye(len(look)), look)).real

    def needed(level: int) -> float:
        def excess(sinr_db: float) -> float:
            return few.probability(level, 10 ** (sinr_db / 10) / gain)[0] - 0.5

        return optimize.brentq(excess, -20, 150, xtol=0.01)

    levels = range(outputs.thresholds.shape[-1])
    true = np.array([outputs.probability(level)[0] for level in levels]) + 1e-300
    sinrs = [needed(level) for level in levels]
    return np.interp(-np.log(pfa), -np.log(true), sinrs, left=np.nan, right=np.nan)


def rates(options: Namespace, textures: list[str], levels: Any, work: float) -> None:
    """Print the true rate over the asked one at each level, and its standard error at the first."""
    heavy_tails = options.table == "textured"
    print("N L texture", *scenes(4), sep=" | ")
    for sensors in options.sensors:
        for count in (round(sensors * ratio) for ratio in options.ratios):
            trials = round(options.effort * work / (sensors + 2) / (max(count, sensors) + 2))
            for on in textures:
                row = [f"{sensors} {count} {on}"]
                for place, scene in enumerate(scenes(sensors).values()):
                    scene = scene._replace(on=on, shape=options.shape)
                    seed = options.seed, sensors, count, place, textures.index(on)
                    outputs = simulate(scene, count, levels, heavy_tails, trials, seed)
                    found = np.array([outputs.probability(k) for k in range(len(levels))])
                    found /= np.array(levels)[:, None]
                    others = "".join(f" {rate:.1f}" for rate in found[1:, 0])
                    row.append("{:.2f}±{:.2f}".format(*found[0]) + others)
                print(*row, sep=" | ", flush=True)


def signal(options: Namespace) -> None:
    """Print the SINR that Pd = 0.5 needs, without and with `heavy_tails`."""
    levels = [1e-3, 1e-4, 1e-5, 1e-6]
    smooth = spectrum(1e6 * 0.95 ** np.arange(16), 0.1)
    cases = [("ula", ula(20), count) for count in (10, 20, 40)]
    cases += [("stap", stap(32), count) for count in (16, 32)] + [("AR 0.95", smooth, 16)]
    for name, scene, count in cases:
        outputs = simulate(
            scene, count, levels, False, round(10_000 * options.effort), options.seed
        )
        found = [f"{outputs.probability(level)[0] / levels[level]:.2f}" for level in (0, 2)]
        sinr_db = required_sinr_db(outputs, scene, 1e-5)
        print(f"{name}, L = {count}: rates", *found, f"and {sinr_db:.1f} dB at 1e-5", flush=True)
    levels = [1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 1e-15, 1e-30]
    for name, scene in ("ula", ula(16)), ("stap", stap(16)):
        for on in ("nothing", "clutter", "everything"):
            scene, row = scene._replace(on=on, shape=options.shape), []
            for heavy_tails in (False, True):
                trials = round(2000 * options.effort)
                outputs = simulate(scene, 32, levels, heavy_tails, trials, options.seed)
                sinr_db = required_sinr_db(outputs, scene, 1e-3)
                row.append(f"rate {outputs.probability(1)[0] / 1e-3:.1f}, {sinr_db:.1f} dB at 1e-3")
            print(f"{name}, N = 16, L = 32, texture on {on}", *row, sep=" | ", flush=True)


def cost(options: Namespace) -> None:
    """Print the microseconds that one problem of a batch takes, once it is compiled."""
    methods: dict[str, Any] = {
        "S²CM-CV": lambda y, s, _: js.s2cm_cv(y, s).weights,
        "p_values": js.p_values,
        "heavy_tails": partial(js.p_values, heavy_tails=True),
    }
    random = np.random.default_rng(options.seed)
    for sensors, count in (8, 16), (20, 10), (20, 40), (64, 128):
        scene, row = ula(sensors), [f"N = {sensors}, L = {count}"]
        rows = Rows.draw(random, scene, 100, count + 1).mean
        rows += normal(random, 100, count + 1, 1) * scene.steering / np.sqrt(sensors)
        given = jax.device_put((rows[:, 1:], scene.steering, rows[:, :1]))
        for name, method in methods.items():
            row.append(
                f"{name} {1e4 * seconds(jax.jit(jax.vmap(method, (0, None, 0))), given):.0f}"
            )
        print(*row, sep=" | ", flush=True)


def seconds(function: Any, given: tuple[Array, ...]) -> float:
    return min(timeit.repeat(lambda: function(*given).block_until_ready(), number=1, repeat=7))


def main() -> None:
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["gaussian", "textured", "signal", "cost"])
    parser.add_argument("--sensors", type=int, nargs="+", default=[4, 8, 16, 32])
    parser.add_argument("--ratios", type=float, nargs="+", default=[0.5, 1, 2, 4], help="L/N")
    parser.add_argument("--shape", type=float, default=0.5, help="of the Gamma texture")
    parser.add_argument("--effort", type=float, default=1, help="a factor on the trials")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.table == "gaussian":
        rates(options, ["nothing"], [1e-3, 1e-4, 1e-5], work=3e5)
    elif options.table == "textured":
        rates(options, ["clutter", "everything", "nothing"], [1e-3, 1e-4], work=1.2e5)
    elif options.table == "signal":
        signal(options)
    else:
        cost(options)


if __name__ == "__main__":
    main()
