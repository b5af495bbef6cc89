"""Projected gradient steps on the distances between classes, unfolded into layers.

Layout: a point X is real, (slots, parts·Σtx, D). It multiplies the whitened real features, and
each device's block of it has norm 1. Real parts come before imaginary ones on both axes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.driver import Status
from taskcomm_jax.numerics.gaussian import gaussian_in_any_precision
from taskcomm_jax.numerics.linalg import inverse_and_logdet, inverse_cholesky, lifted, safe_rsqrt
from taskcomm_jax.precoders.machinery.solution import Solution, conclude
from taskcomm_jax.precoders.machinery.whitening import amplitudes, owners, unit_channel, whitener
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import real_covariance, real_mixture
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, by_device

# Each layer's step size and momentum, then the exponent and the distance scale of its weights w_ij.
_INITIAL_SETTINGS = (1.0, 0.4, 3.0, 12.0)
# Added to the whitened within-class covariance, so that it has an inverse even if it is singular.
_VARIANCE_FLOOR = 1e-3

Point = Float[Array, "slots antennas dim"]


class Unfolded(nnx.Module):
    """A widely linear precoder for the statistics and the sizes that it is made with.

    Each layer finds the squared Mahalanobis distances d_ij between the received class means, under
    their pooled covariance, and climbs Σ w_ij·d_ij with w_ij ∝ exp(bias_ij)/(1 + d_ij/scale)^power.
    That takes one matrix inverse, where a step of `min_error` takes one for each pair of classes.
    The start, the biases and each layer's four settings are learned.
    """

    def __init__(
        self, key: PRNGKeyArray, stats: Stats, link: Link, loading: float, layers: int
    ) -> None:
        antennas, columns = _owners(stats, link)
        means, covariances = real_mixture(stats, loading)
        variances, dtype = jnp.diagonal(stats.covariance).real, means.dtype
        rounding = 4 * jnp.finfo(dtype).eps * jnp.tile(variances, len(columns) // len(variances))
        within = jnp.tensordot(stats.priors, covariances, 1)
        # Without the loading, faint directions would be amplified and dominate every gradient.
        white = whitener(within + (means.T * stats.priors[None]) @ means, columns, rounding)
        within = white @ within @ white.T + _VARIANCE_FLOOR * jnp.eye(len(white), dtype=dtype)
        inverse_root = inverse_cholesky(within, jnp.zeros(len(white), dtype))
        self.white, self.root = nnx.Variable(white), nnx.Variable(within @ inverse_root.T)
        self.means = nnx.Variable(inverse_root @ white @ means.T)

        shape = link.slots, len(antennas), len(columns)
        self.start = nnx.Param(gaussian_in_any_precision(key, shape, dtype))
        self.biases = nnx.Param(jnp.log(jnp.outer(stats.priors, stats.priors)) / 2)
        self.log_settings = nnx.Param(jnp.tile(jnp.log(jnp.array(_INITIAL_SETTINGS)), (layers, 1)))

    @full_precision
    def __call__(self, key: PRNGKeyArray, stats: Stats, link: Link, channel: Channel) -> Solution:
        """The precoder for one channel. It has no objective of its own, and reports 0."""
        antennas, columns = _owners(stats, link)
        # An antenna sends only its own device's features, and none that whitening has dropped.
        mask = ((antennas[:, None] == columns[None]) & self.white[...].any(1)[None])[None]
        gains = unit_channel(stats, link, channel, link.noise / (1 if stats.real else 2))
        if not stats.real:
            gains = jnp.block([[gains.real, -gains.imag], [gains.imag, gains.real]])

        def dot(a: Point, b: Point) -> Array:
            """Each device's inner product, at each of its antennas."""
            same = antennas[:, None] == antennas[None]
            return jnp.where(same, (a * b).sum((0, 2))[None], 0).sum(1)[None, :, None]

        def unit(point: Point) -> Point:
            return point * safe_rsqrt(dot(point, point))

        def layer(carry: tuple[Point, Point], settings: Array) -> tuple[tuple[Point, Point], None]:
            (point, move), (step_size, momentum, power, scale) = carry, settings
            gradient = self._gradient((gains @ point).reshape(-1, len(columns)), power, scale)
            gradient = unit(
                jnp.where(mask, gains.mT @ gradient.reshape(link.slots, -1, len(columns)), 0)
            )
            # Step along the part of the gradient that is tangent to each device's unit sphere.
            new_point = unit(
                point + step_size * (gradient - point * dot(point, gradient)) + momentum * move
            )
            return (new_point, new_point - point), None

        start = unit(jnp.where(mask, self.start[...], 0))
        settings = jnp.exp(self.log_settings[...])
        (point, _), _ = jax.lax.scan(layer, (start, jnp.zeros_like(start)), settings)
        matrix = point @ self.white[...]
        matrix *= safe_rsqrt(dot(matrix, matrix @ lifted(real_covariance(stats))))
        precoder = _as_precoder(matrix, stats, link)
        objective = jnp.zeros((), point.dtype)
        return conclude(
            precoder, objective, len(settings), Status.CONVERGED, (stats, link, channel)
        )

    def _gradient(self, gain: Float[Array, "rows dim"], power: Array, scale: Array) -> Array:
        """Half the gradient of Σ_{i<j} w_ij·d_ij in HX, with the weights held."""
        means, root = self.means[...], self.root[...]
        gain = gain @ root  # It now acts on features of unit covariance within classes.
        # G(I + GᵀG)⁻¹ = (I + GGᵀ)⁻¹G, so the smaller of the two matrices is inverted.
        if gain.shape[0] > gain.shape[1]:
            filtered_means = gain @ (_resolvent(gain.T @ gain) @ means)
        else:
            filtered_means = _resolvent(gain @ gain.T) @ (gain @ means)
        explained = filtered_means.T @ gain
        products = explained @ means
        squares = jnp.diagonal(products)
        distances = jnp.maximum(squares[:, None] + squares[None] - products - products.T, 0)
        logits = (self.biases[...] + self.biases[...].T) / 2 - power * jnp.log1p(distances / scale)
        weights = jax.nn.softmax(jnp.where(np.eye(len(logits), dtype=bool), -1e30, logits), (0, 1))
        return (
            filtered_means @ (jnp.diag(weights.sum(1)) - weights) @ (means.T - explained) @ root.T
        )


def _resolvent(gram: Array) -> Array:
    """(I + gram)⁻¹."""
    return inverse_and_logdet(lifted(gram), plus_identity=True)[0]


def _owners(stats: Stats, link: Link) -> tuple[np.ndarray, np.ndarray]:
    """The device of each of a point's rows, and of each of its columns."""
    parts = 1 if stats.real else 2
    return np.tile(owners(link.tx), parts), np.tile(owners(stats.widths), parts)


def _as_precoder(matrix: Point, stats: Stats, link: Link) -> Array:
    """V or [V, V_conj] at full power, from each slot's real map of the real features."""
    if not stats.real:
        on_real, on_imaginary = jnp.split(jax.lax.complex(*jnp.split(matrix, 2, 1)), 2, 2)
        matrix = jnp.concatenate([on_real - 1j * on_imaginary, on_real + 1j * on_imaginary], 2) / 2
    return by_device(matrix, link) * amplitudes(link)[:, None].astype(matrix.dtype)
