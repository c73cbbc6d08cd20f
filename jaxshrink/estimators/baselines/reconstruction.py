"""Gu and Leshem's reconstruction of the interference from the Capon spectrum."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshrink.core.arrays.pure import pure
from jaxshrink.core.beamforming import aligned
from jaxshrink.core.derivatives import root_of
from jaxshrink.core.factorisation import Beam, distortionless
from jaxshrink.core.linalg import abs2, adjoint, epsilon, gram, mm, peak, rescale, scaled
from jaxshrink.core.manifold import unit_atoms
from jaxshrink.core.rows import Data, admit_geometry
from jaxshrink.core.smooth import eigenpairs
from jaxshrink.core.spectrum import decompose
from jaxshrink.core.types import Estimate, direct_estimate
from jaxshrink.estimators.eigen import Eigen
from jaxshrink.tuning.minimum import find_root

# Both are shares of the noise level: the best on average of 5 × 3 values, on the leaderboard's
# scenes and five more with L < N.
_LOADING, _FLOOR = 0.1, 0.03
_REACH = 40.0  # A log μ past which double precision sees no change.
_AROUND = np.arange(-2, 3)  # The rows through which a row's stretch of the manifold is drawn.
# Of the fourth difference of unit rows. A line reaches it at 3.5 rows to a beamwidth, where the
# quartic through them is still right to −55 dB.
_ROUGHEST = 0.2


@partial(pure, static_argnames="points")
def gu_leshem(
    snapshots: Data,
    steering: ArrayLike,
    manifold: ArrayLike,
    sector: ArrayLike | None = None,
    *,
    points: int = 64,
    loading: ArrayLike = _LOADING,
    floor: ArrayLike = _FLOOR,
    mask: ArrayLike | None = None,
) -> Estimate:
    """Gu and Leshem's beamformer (2012), of C = ∫ aaᴴ/(aᴴS⁻¹a) over the angles outside the sector.

    With a sector, it steers at the b with the least bᴴC⁻¹b among those with sᴴb = ‖s‖² and bᴴCb ≤
    sᴴCs. Without one it takes all angles, and keeps s.

    A strong source's peak is far narrower than a beam, and a sum over the rows would miss it. So
    where successive rows lie along a smooth curve, the integral follows that curve between them.

    Args:
        snapshots: (L, N), one snapshot a row.
        steering: (N,).
        manifold: (G, N) the array's responses, as for `js.manifold_cv`.
        sector: (G,) booleans, True for the rows where the wanted signal may be.
        points: how many points of the integral each such row stands for. 1 sums over the rows.
        loading: () the share of the noise level that is added to S, where S is singular.
        floor: () the share that is added to C, which without the sector is all but singular.
        mask: (L,) booleans, True for the snapshots to keep, or their weights in [0, 1].

    Returns:
        An `Estimate` with weights (N,) and covariance (N, N). Its `rho` is 1.

    >>> manifold = js.steering_vector(20, jnp.linspace(-89.7, 89.7, 240))
    >>> int(js.baselines.gu_leshem(snapshots, steering, manifold).status)
    0
    """
    data, look, responses, inside = admit_geometry(snapshots, mask, steering, manifold, sector)
    eigen, atoms = Eigen.of(Beam.of(data, look)), unit_atoms(responses)
    noise, present = eigen.noise_level(), atoms.any(1)
    singular = jnp.where(eigen.counts[-1] < 1, eigen.counts[-1], 1)  # Weights allow a fraction.
    extra, floor = (noise * jnp.asarray(share, noise.dtype) for share in (loading, floor))
    loaded = jnp.where(eigen.values > 0, eigen.values + singular * extra, extra)
    # The factor lets white noise keep its level.
    shares = (present if inside is None else present & ~inside) * (data.sensors / present.sum())
    integral = partial(_integral, eigen, loaded, points)
    rows = jax.vmap(integral)(_stretches(atoms), shares.astype(noise.dtype)).reshape(-1, len(look))
    rows = jnp.concatenate([rows, jnp.sqrt(floor) * jnp.eye(len(look), dtype=rows.dtype)])
    values, vectors = eigenpairs(decompose(rows))
    values, coordinates = jnp.maximum(values, floor), mm(rescale(look, peak(look)), vectors.conj())

    refined = None
    if inside is not None:
        args = values / floor, abs2(coordinates)
        frozen, reach = lax.stop_gradient(args), jnp.asarray(_REACH, values.dtype)
        point = find_root(lambda x: _slack(x, frozen), -reach, reach, 0 * reach)
        point = jnp.where(_slack(-reach, frozen) < 0, root_of(_slack, None, point, args), point)
        coordinates *= _filter(point, args[0])
        look = refined = aligned(mm(vectors, coordinates), look)
    weights = distortionless(mm(vectors, rescale(coordinates, values)), look)
    covariance = gram(rows) * eigen.beam.factorisation.amplitude**2
    return direct_estimate(weights, covariance, jnp.ones_like(floor), steering=refined)


def _stretches(atoms: Array) -> Array:
    """(G, 5, N) a quartic a(t) through each row at t = 0 and its neighbours, in rising powers.

    The last row is followed by the first. A row whose neighbours trace no curve gets a constant.
    """
    places = jnp.arange(len(atoms))
    count = jnp.where(atoms.any(1), places, 0).max() + 1  # Rows of zeros may pad the manifold.
    near = atoms[(places[:, None] + _AROUND[None, :]) % count]
    products = (near.conj() * atoms[:, None]).sum(-1, keepdims=True)
    products = jnp.where(abs2(products) > epsilon(products), products, 1)
    near *= products / abs(products)  # A row's phase is arbitrary.
    terms = mm(jnp.asarray(np.linalg.inv(np.vander(_AROUND, increasing=True)), atoms.dtype), near)
    smooth = abs2(24 * terms[:, -1]).sum(1) < _ROUGHEST**2
    return jnp.where(smooth[:, None, None], terms, 0).at[:, 0].set(atoms)


def _integral(eigen: Eigen, loaded: Array, points: int, terms: Array, share: Array) -> Array:
    """Two rows F whose FᴴF is `share` times the mean of aaᴴ/(aᴴS⁻¹a) over a stretch, |t| ≤ ½.

    They lie one standard deviation to either side of the centre of the Capon spectrum there.
    """
    along = mm(terms, eigen.vectors)
    null = jnp.where(eigen.counts[-1] > 0, mm(terms, adjoint(terms)) - mm(along, adjoint(along)), 0)
    form = mm(rescale(along, loaded[None, :-1]), adjoint(along)).real + null.real / loaded[-1]
    t = (jnp.arange(points, dtype=share.dtype) + 0.5) / points - 0.5
    monomials = partial(jnp.vander, N=len(terms), increasing=True)
    inverse = (mm(monomials(t), form) * monomials(t)).sum(1)
    powers = 1 / jnp.maximum(inverse, 0.5 / loaded.max())  # Only round-off can go below that.
    centre = jnp.average(t, weights=powers)
    spread = jnp.sqrt(jnp.average((t - centre) ** 2, weights=powers) + epsilon(t) ** 2)
    pair = mm(monomials(jnp.stack([centre - spread, centre + spread])).astype(terms.dtype), terms)
    return scaled(pair, jnp.sqrt(powers.mean() / 2) * jnp.sqrt(share))


def _filter(log_multiplier: Array, values: Array) -> Array:
    """The eigenvalues of (C⁻¹ + μC)⁻¹, at a scale that suits any μ."""
    return 1 / (jax.nn.sigmoid(-log_multiplier) / values + jax.nn.sigmoid(log_multiplier) * values)


def _slack(log_multiplier: Array, args: tuple[Array, Array]) -> Array:
    """log(sᴴCs / bᴴCb), which rises with μ."""
    values, shares = args
    gains = _filter(log_multiplier, values)
    gains *= shares.sum() / (shares * gains).sum()
    return jnp.log((shares * values).sum() / (shares * values * gains**2).sum())
