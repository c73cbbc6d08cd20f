"""Fine-tune the shipped model on the first half of a recording, and score it on the second half.

    python experiments/fine_tune.py DATA

The cases are those of recordings.py. One model is trained for the radar's three range bins, and one
for the MEG, by held-out power alone. The regret is the held-out power in dB above that of the best
loading in hindsight, averaged over windows. No window or held-out row crosses the middle.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np
from recordings import cases

import jaxshrink as js

STEPS, LEARNING_RATE, BATCH, WINDOWS = 200, 5e-4, 6, 16


def halves_of(recording: Any) -> list[Any]:
    halves = np.array_split(recording.rows, 2)
    return [js.scenarios.from_recording(rows, recording.steering) for rows in halves]


def any_of(scenarios: list[Any]) -> Callable[[jax.Array, int], js.Trial]:
    """The scenario that draws from one of these at random."""

    def scenario(key: jax.Array, snapshots: int) -> js.Trial:
        choice, key = jax.random.split(key)
        draws = [partial(one, snapshots=snapshots) for one in scenarios]
        return jax.lax.switch(jax.random.randint(choice, (), 0, len(draws)), draws, key)

    return scenario


def regrets(scenario: Any, count: int, tuned: js.Model) -> list[float]:
    """Those of auto, the shipped model and the `tuned` one, on evenly spread windows."""
    starts = np.linspace(0, len(scenario.rows) - count, WINDOWS).round()
    trials = jax.lax.map(lambda start: scenario(jax.random.key(0), count, start), starts)
    table = []
    for method, model in (("auto", None), ("learned", None), ("learned", tuned)):
        weights = js.fit(trials.snapshots, scenario.steering, method, model=model).weights
        powers = (abs(trials.factor @ weights[..., None]) ** 2).sum((1, 2))
        table.append(float(np.mean(10 * np.log10(powers * trials.best_sinr))))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # Still clutter, for one, has a large mean.
    try:
        every_case = list(cases(args.data, more=False))
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}; recordings.py --help says what DATA must hold\n")
    print(f"{'regret in dB':<28}", *(f"{name:>10}" for name in ("auto", "shipped", "fine-tuned")))
    for kind in ("radar", "MEG"):
        chosen = [case for case in every_case if case[0].startswith(kind)]
        lengths = chosen[0][2]
        halves = {name: halves_of(recording) for name, recording, *_ in chosen}
        tuned, _, first_half_db, _ = js.train(
            any_of([first for first, _ in halves.values()]),
            lengths,
            model=js.Model.load(),
            steps=STEPS,
            learning_rate=LEARNING_RATE,
            batch=BATCH,
        )
        table = []
        for (name, (_, second)), count in product(halves.items(), lengths):
            table.append(regrets(second, count, tuned))
            print(f"{f'{name}, L = {count}':<28}", *(f"{x:10.2f}" for x in table[-1]), flush=True)
        print(f"{f'{kind}, mean':<28}", *(f"{x:10.2f}" for x in np.mean(table, 0)))
        print(f"{f'{kind}, first half':<39}", *(f"{-x:10.2f}" for x in first_half_db[[0, -1]]))


if __name__ == "__main__":
    main()
