"""The server's low-resolution ADCs, with automatic gain control."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from taskcomm_jax.impairments.shared import checked_received, mid_rise
from taskcomm_jax.impairments.waveform import OVERSAMPLING, is_multicarrier, on_waveform
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import squared
from taskcomm_jax.system.link import MOST_BITS, Link
from taskcomm_jax.system.transmission import Received

# With more bits, the density is flat over a cell, and its error is step²/12 to many digits.
_MOST_BITS_CELL_BY_CELL = 8


@pure
def adc(received: ArrayLike, link: Link) -> Received:
    """Quantise each real part at each antenna to `link.adc_bits`, uniformly and mid-rise.

    The step is the best for a Gaussian signal (Max, 1960) of the power that the antenna has over
    all these samples and slots. On subcarriers it acts `on_waveform`. Its gradient is the
    straight-through one.

    Args:
        received: y, (samples, T·rx), in √W, by slot and then antenna.
        link: the antennas, the slots and the bits.

    Returns:
        The quantised signal, in the same shape and unit.
    """
    received = checked_received(received, link)
    if link.adc_bits is None:
        return received
    by_slot = received.reshape(-1, link.slots, link.rx)
    deviations = jnp.sqrt(squared(by_slot).mean((0, 1), keepdims=True) / (1 if link.real else 2))
    quantised = functools.partial(mid_rise, step=_best(link)[0] * deviations, bits=link.adc_bits)
    return on_waveform(quantised, by_slot, link).reshape(received.shape)


def adc_model(link: Link) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Bussgang's model for a Gaussian input: the gain, and the distortion over the input's power.

    The distortion is referred to the input. On subcarriers only its share in the band counts.
    """
    error = _best(link)[1]
    in_band = 1.0
    if is_multicarrier(link):
        # The error of many bits is white over the whole oversampled band. That of one bit consists
        # mostly of third-order products, of which about half fall on the subcarriers.
        in_band = 1 / OVERSAMPLING + (0.5 - 1 / OVERSAMPLING) * 2 ** ((1 - link.adc_bits) / 2)
    return 1 - error, in_band * error / (1 - error)


def _best(link: Link) -> Float[Array, " 2"]:
    """The step and the mean squared error for a standard normal input. NaN for unknown bits."""
    row = jnp.asarray(link.adc_bits).astype(jnp.int32) - 1
    table = jnp.asarray(best_quantisers(), float)
    return jnp.where((row >= 0) & (row < MOST_BITS), table[row], jnp.nan)


@functools.cache
def best_quantisers() -> Float[np.ndarray, "bits 2"]:
    """From 1 bit on: the step with the least mean squared error, and that error."""
    from scipy.optimize import minimize_scalar

    rows = []
    for bits in range(1, MOST_BITS + 1):
        # The search is for the range, which is a few deviations at any number of bits.
        found = minimize_scalar(_log_error, bounds=(1, 12), args=(bits,), method="bounded")
        rows.append((found.x / 2 ** (bits - 1), np.exp(found.fun)))
    return np.array(rows)


def _log_error(limit: float, bits: int) -> float:
    """The logarithm of the mean squared error, for cells that reach to ±limit."""
    from scipy.special import ndtr

    def beyond(edge: ArrayLike, level: ArrayLike) -> np.ndarray:
        """∫(x − level)²φ(x)dx from the edge to infinity."""
        edge, level = np.asarray(edge), np.asarray(level)
        density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
        return (1 + level**2) * ndtr(-edge) + (edge - 2 * level) * density

    step = limit / 2 ** (bits - 1)
    inside = step**2 / 24
    if bits <= _MOST_BITS_CELL_BY_CELL:
        edges = step * np.arange(2 ** (bits - 1))
        inside = (beyond(edges, edges + step / 2) - beyond(edges + step, edges + step / 2)).sum()
    return float(np.log(2 * (inside + beyond(limit, limit - step / 2))))
