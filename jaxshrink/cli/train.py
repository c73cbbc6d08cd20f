"""`jaxshrink train`: train the learned model from a seed."""

from argparse import Namespace

from jaxshrink.plots import style
from jaxshrink.plots.paper import plot_validation
from jaxshrink.training.trainer import train


def run(args: Namespace) -> None:
    options = {name: getattr(args, name) for name in ("manifold", "steps", "seed", "out")}
    _, taken, scores, _ = train(**options)
    style.save(plot_validation(taken, scores), args.out / "validation.png")
    print(f"validation loss {scores[0]:.3f} dB at first, {scores[-1]:.3f} dB now")
    print(f"wrote {args.out / 'model.npz'}")
