"""Weights that pass the look, and a covariance that goes with them."""

import jax.numpy as jnp

from jaxshrink.core.linalg import abs2, epsilon, mm, peak, rescale
from jaxshrink.core.shapes import Matrix, Vector


def distortionless(direction: Vector, steering: Vector) -> Vector:
    """The multiple w of `direction` with wᴴs = 1."""
    size = peak(steering)
    direction = rescale(direction, peak(direction))
    return rescale(direction / (rescale(steering, size).conj() * direction).sum(), size)


def aligned(direction: Vector, steering: Vector) -> Vector:
    """The multiple of `direction` that is as long as `steering`, and in phase with it."""
    size = peak(steering)
    direction, look = rescale(direction, peak(direction)), rescale(steering, size)
    product = (direction.conj() * look).sum()
    product = jnp.where(product == 0, 1, product)
    return direction * product * jnp.sqrt(abs2(look).sum() / abs2(direction * product).sum()) * size


def covariance_for_weights(covariance: Matrix, weights: Vector, steering: Vector) -> Matrix:
    """The covariance nearest this one whose MVDR weights are `weights`, by the BFGS update.

    It is positive definite if `covariance` is, and gives the weights the same output power.
    """
    scale, size = peak(covariance), peak(steering)
    matrix, look = rescale(covariance, scale), rescale(steering, size)
    image = mm(matrix, weights * size)
    power = mm(weights.conj() * size, image).real
    power = jnp.maximum(power, epsilon(power) * abs2(weights * size).sum())
    change = power * jnp.outer(look, look.conj()) - rescale(jnp.outer(image, image.conj()), power)
    return (matrix + change) * scale
