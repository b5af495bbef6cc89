"""The loading that `min_error` designs for by default, which grows as the link can afford it.

With a small loading and a strong link, the estimate of the error is tiny, and the solver stakes
everything on the few directions in which the training classes are tightest. Unseen samples spread
wider there. A large loading makes it keep more directions, but that costs accuracy on a link that
is weak or has few dimensions. So the loading follows the dimensions that rise above the noise.

The rule reads the channel alone, so one solve is enough. Its constants were chosen on validation
samples of the wearables (whole people), Scene-15, LandUse-21, the digits and Handwritten. Against a
fixed 0.05, it gained up to 6.4 points there at high power, and lost at most 0.7, on the digits. A
fixed 0.8 lost up to 4.6 points with one receive antenna.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.numerics.linalg import safe_rsqrt, squared
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.system.realform import DEFAULT_LOADING

# The SNR at which a dimension counts as half.
_HALF_SNR = 10.0
# The loading at one dimension for each bit of the label, and the power by which it grows.
_AT_ONE_DIMENSION_A_BIT, _GROWTH = 0.2, 1.5
_MOST_LOADING = 0.8


def auto_loading(
    layout: PrecoderLayout, channel: Inexact[Array, "1_or_slots rows tx"], classes: int
) -> Float[Array, ""]:
    """The loading for one draw. `channel` is that of `unit_channel`, for one real coordinate."""
    per_bit = _usable_dimensions(layout, channel) / math.log2(max(classes, 2))
    return jnp.clip(_AT_ONE_DIMENSION_A_BIT * per_bit**_GROWTH, DEFAULT_LOADING, _MOST_LOADING)


def _usable_dimensions(layout: PrecoderLayout, channel: Array) -> Float[Array, ""]:
    """R·γ/(γ + `_HALF_SNR`), where R real dimensions share the received power, at an SNR of γ each.

    Each device is taken to spread its power over its own modes in proportion to their gains.
    R is the effective rank, (tr G)²/tr(G²), of the covariance G that then arrives. Both follow
    from the sizes of the entries of HᴴH, so the rule needs no eigenvalues.
    """
    padded = layout.pad_antennas(channel)
    slots, rows, antennas, devices = padded.shape
    columns = padded.reshape(slots, rows, -1)
    overlaps = squared(columns.conj().mT @ columns).mean(0)
    overlaps = overlaps.reshape(antennas, devices, antennas, devices).sum((0, 2))
    gains = squared(padded).sum((1, 2)).mean(0)
    # A device's beamforming gain over ‖H_k‖²: 1 at rank one, and 1/n with n equal modes.
    shares = (jnp.diagonal(overlaps) * safe_rsqrt(gains) ** 2) * safe_rsqrt(gains) ** 2
    snr = shares @ gains
    snr_squared_over_rank = (shares @ overlaps @ shares) / (layout.parts * layout.slots)
    return (snr * safe_rsqrt(snr_squared_over_rank + _HALF_SNR * snr)) ** 2
