"""One interferer with one antenna, and what the server can learn of it by listening."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from taskcomm_jax.impairments.shared import Fault, checked_received, unit_symbols
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import adjoint, safe_rsqrt, squared
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Received

# The interferer's channel g, times its amplitude, in units of the noise's deviation.
Interferer = Inexact[Array, " rx"]

# Squaring a matrix this often raises it to the power 64, which leaves its leading eigenvector.
_SQUARINGS = 6


@pure
def interference(key: PRNGKeyArray, received: ArrayLike, link: Link) -> Received:
    """Add one interferer's signal.

    That is g·s, where s is a Gaussian symbol that is new in each slot of each sample.

    The interferer's channel g is Rayleigh, and is the same for all the samples and slots. Its mean
    power at an antenna is `link.interference_db` above the noise.

    Args:
        key: decides the channel and the symbols.
        received: y, (samples, T·rx), in √W, by slot and then antenna.
        link: the antennas, the slots, the noise and the interferer's level.

    Returns:
        The signal with the interference, in the same shape.
    """
    received = checked_received(received, link)
    if link.interference_db is None:
        return received
    return with_interferer(key, received, link, draw_interferer(key, link))


def draw_interferer(key: PRNGKeyArray, link: Link) -> Interferer:
    """The interferer of the draw that has this key."""
    amplitude = 10 ** (jnp.asarray(link.interference_db, float) / 20)
    return amplitude * unit_symbols(Fault.INTERFERER.key(key), (link.rx,), link)


def with_interferer(
    key: PRNGKeyArray, received: Received, link: Link, interferer: Interferer
) -> Received:
    """`interference`, for an interferer that is already drawn."""
    symbols = unit_symbols(Fault.INTERFERENCE.key(key), (link.slots, 1, len(received)), link)
    added = symbols * (jnp.sqrt(link.noise) * interferer)[None, :, None]
    return received + added.reshape(-1, len(received)).T


def estimate_interferer(
    key: PRNGKeyArray, link: Link, interferer: Interferer, snapshots: Float[Array, ""]
) -> Interferer:
    """The server's estimate of g from so many symbols in which no device sends.

    It is the leading eigenvector of their sample covariance. Its length is shrunk by the theory of
    spiked covariances (Paul, 2007), down to zero where noise alone could explain the eigenvalue.
    """
    covariance = _sample_covariance(Fault.LISTENING.key(key), link, interferer, snapshots)
    power = covariance
    for _ in range(_SQUARINGS):
        power /= jnp.trace(power).real
        power = power @ power
    column = power[:, jnp.diagonal(power).real.argmax()]
    direction = column * safe_rsqrt(squared(column).sum())
    eigenvalue, ratio = (direction.conj() @ covariance @ direction).real, link.rx / snapshots
    excess = jnp.maximum(eigenvalue - 1 - ratio, 2 * jnp.sqrt(ratio))
    strength = (excess + jnp.sqrt(jnp.maximum(excess**2 - 4 * ratio, 0))) / 2
    alignment = jnp.maximum(1 - ratio / strength**2, 0) / (1 + ratio / strength)
    return direction * jnp.sqrt(strength * alignment)


def _sample_covariance(
    key: PRNGKeyArray, link: Link, interferer: Interferer, snapshots: Float[Array, ""]
) -> Inexact[Array, "rx rx"]:
    """A Wishart draw with the mean I + ggᴴ.

    Bartlett's decomposition needs no array as long as `snapshots`, which may therefore be traced.
    """
    diagonal_key, key = jax.random.split(key)
    parts, left = 1 if link.real else 2, snapshots - np.arange(link.rx, dtype=np.float32)
    shapes = (jnp.maximum(left, 1) * parts / 2).astype(jnp.float32)
    diagonal = jnp.sqrt(jax.random.gamma(diagonal_key, shapes, dtype=jnp.float32) * 2 / parts)
    factor = jnp.tril(unit_symbols(key, (link.rx, link.rx), link), -1)
    factor = jnp.where(left[None] > 0, factor + jnp.diag(diagonal).astype(factor.dtype), 0)
    # (I + ggᴴ)^½ = I + ggᴴ/(1 + √(1 + ‖g‖²)).
    weighted = interferer / (1 + jnp.sqrt(1 + squared(interferer).sum()))
    coloured = factor + weighted[:, None] * (interferer.conj() @ factor)[None]
    return coloured @ adjoint(coloured) / snapshots
