"""ΔR and its gradient in the form that `mcr2` iterates.

With A = XᴴHᴴHX, log det(I + HXΣXᴴHᴴ) = log det(Σ⁻¹ + A) − log det Σ⁻¹, whose derivative in A is
(Σ⁻¹ + A)⁻¹. So one evaluation inverts 1 + J matrices of size D/2, with no product per class,
and its cost does not depend on the receive antennas.

Σ_j may be singular, so a floor is added to every covariance, far enough under the noise to leave
the maximiser where it is. The SNR is clipped to the range that the floating-point type resolves.
The value is therefore not exactly ΔR, and `mcr2` evaluates `delta_r` once at the end.

Layout: points are those of `PrecoderLayout`, with lanes last. A Hermitian matrix is packed as
Re + Im, as `invert` takes it. Its rows run by symbol and then by device, as in a point, but with
the padding left out. Names that end in `r` and `i` are real and imaginary parts.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from taskcomm_jax.numerics.batching import on_lanes
from taskcomm_jax.numerics.inversion import invert_in_blocks
from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.numerics.sums import compute_once, fused_sum, materialise, total
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout

# By the bytes of a float: the least SNR of the best device and the most of any, each summed over
# its antennas, and the floor as a share of the noise or of the signal, whichever is less.
_RANGES = {4: (3e-2, 3e4, 2e-2), 8: (1e-5, 1e9, 1e-5)}


class RateProblem(NamedTuple):
    """One draw's problem.

    Attributes:
        gram: the real and imaginary parts of each slot's HᴴH.
        precisions: Σ⁻¹ and then each Σ_j⁻¹, packed.
        offsets: their log-determinants.
        weights: their weights in ΔR: 1 and then each −p_j.
    """

    gram: Float[Array, "2 1_or_slots antenna device antenna device"]
    precisions: Float[Array, "1+classes width width"]
    offsets: Float[Array, " 1+classes"]
    weights: Float[Array, " 1+classes"]


def rate_problem(
    layout: PrecoderLayout,
    channel: Complex[Array, "1_or_slots rx tx"],
    covariances: Complex[Array, "1+classes width width"],
    weights: Float[Array, " 1+classes"],
) -> RateProblem:
    """The problem for a channel in units of the noise and for whitened covariances."""
    order = np.argsort(layout.symbols)
    packed = (covariances.real + covariances.imag)[:, order][:, :, order]
    padded = layout.pad_antennas(channel).reshape(*channel.shape[:2], -1)
    parts = jnp.concatenate([padded.real, padded.imag], axis=2)
    prepare = on_lanes(functools.partial(_prepare, layout))
    gram, precisions, offsets = prepare(parts.mT @ parts, packed)
    return RateProblem(gram, precisions, offsets, weights)


def _prepare(
    layout: PrecoderLayout, products: Array, covariances: Array
) -> tuple[Array, Array, Array]:
    """The first three fields of `RateProblem`, from the Gram matrix of [Re H, Im H]."""
    _, _, antennas, _, devices = layout.shape
    least, most, floor = _RANGES[products.dtype.itemsize]
    products = products.reshape(len(products), *2 * (2, antennas, devices), -1)
    real = products[:, 0, :, :, 0] + products[:, 1, :, :, 1]
    imaginary = products[:, 0, :, :, 1] - products[:, 1, :, :, 0]
    snr = jnp.einsum("trkrkl->kl", real) / len(real)
    # A weak link is raised as a whole, while each device that is too strong is lowered alone.
    boost = jnp.maximum(least * safe_rsqrt(snr.max(0)) ** 2, 1)[None]
    gains = jnp.sqrt(jnp.minimum(boost, most / jnp.maximum(snr, most / 1e30)))
    gram = jnp.stack([real, imaginary])
    gram *= (gains[:, None, None] * gains[None, None])[None, None, None]

    owner = np.sort(layout.symbols) % devices
    per_symbol = snr * gains**2 / (2 * np.array(layout.widths, snr.dtype))[:, None]
    floors = floor / (1 + per_symbol)
    diagonal = np.eye(len(owner), dtype=snr.dtype)[:, :, None] * floors[owner][None]
    precisions, logdets = invert_in_blocks(covariances + diagonal[None], hermitian=True)
    return gram, precisions, -logdets


def evaluate(layout: PrecoderLayout, problem: RateProblem, points: Array) -> tuple[Array, Array]:
    """Each lane's ΔR and its gradient, at the points that `lbfgs` passes."""
    _, slots, antennas, symbols, devices = layout.shape
    lanes, size = points.shape[-1], symbols * devices
    at = np.s_[:, :, :]  # So x[*at, s] is entry s of the fourth axis.

    # B = HᴴH·X, as (slot·antenna, 1, device, symbol·device).
    qr, qi = problem.gram[:, :, :, :, :, None]
    xr, xi = points.reshape(2, slots, 1, 1, antennas, symbols, devices, lanes)
    br = fused_sum(lambda s: qr[*at, s] * xr[*at, s] - qi[*at, s] * xi[*at, s], antennas)
    bi = fused_sum(lambda s: qr[*at, s] * xi[*at, s] + qi[*at, s] * xr[*at, s], antennas)
    br, bi = (materialise(part).reshape(-1, 1, devices, size, lanes) for part in (br, bi))

    # A = Xᴴ·B, packed as Re + Im. The sum over the slots comes last, as one product.
    xr, xi = points.reshape(2, slots, antennas, symbols, devices, 1, lanes)
    yr, yi = (part.reshape(slots, antennas, *part.shape[1:]) for part in (br, bi))
    packed = fused_sum(
        lambda n: (xr[:, n] - xi[:, n]) * yr[:, n] + (xr[:, n] + xi[:, n]) * yi[:, n], antennas
    )
    packed = materialise(packed) if slots == 1 else total(materialise(packed))
    packed = _without_padding(layout, packed.reshape(size, size, lanes))

    matrices = problem.precisions + packed[None]
    inverses, logdets = invert_in_blocks(matrices, hermitian=True, hot=True)
    value = total(problem.weights * (logdets - problem.offsets))
    weights = problem.weights[:, None, None]
    weighted = materialise(fused_sum(lambda j: weights[j] * inverses[j], len(weights)))

    # The gradient is the diagonal blocks of 2·B·W, for W = Σ_j w_j(Σ_j⁻¹ + A)⁻¹. Its columns are
    # read as rows of Wᵀ, since terms that lie a power of two apart would share a cache set.
    er, ei = (
        _with_padded_rows(layout, part).reshape(1, symbols, devices, -1, lanes)
        for part in (weighted.swapaxes(0, 1) + weighted, weighted.swapaxes(0, 1) - weighted)
    )
    if len(weighted) < size:
        br, bi = (part[*at, np.sort(layout.symbols)] for part in (br, bi))
    real = fused_sum(lambda d: br[*at, d] * er[*at, d] - bi[*at, d] * ei[*at, d], len(weighted))
    imaginary = fused_sum(
        lambda d: br[*at, d] * ei[*at, d] + bi[*at, d] * er[*at, d], len(weighted)
    )
    return value, jnp.stack([materialise(real), materialise(imaginary)]).reshape(points.shape)


def _without_padding(layout: PrecoderLayout, matrix: Array) -> Array:
    """Drop the rows and columns of the symbols that a device does not have."""
    used = np.sort(layout.symbols)
    if len(used) == len(matrix):
        return matrix
    places = used[:, None] * len(matrix) + used[None]  # Rows and columns, in one gather.
    return materialise(matrix).reshape(-1, matrix.shape[-1])[places]


def _with_padded_rows(layout: PrecoderLayout, matrix: Array) -> Array:
    """Add a row of zeros for each of those symbols."""
    used = np.isin(np.arange(layout.shape[3] * layout.shape[4]), layout.symbols)
    if used.all():
        return matrix
    return compute_once(matrix[used.cumsum() - 1] * used.astype(matrix.dtype)[:, None, None])
