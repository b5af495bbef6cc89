"""The waveform in time, on which amplifiers and ADCs act."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from taskcomm_jax.numerics.shapes import check_axes
from taskcomm_jax.system.link import Link

# Four samples to the Nyquist interval catch the peaks of OFDM to within a few tenths of a dB.
OVERSAMPLING = 4

Slots = Inexact[Array, "samples slots antennas"]
Waveform = Inexact[Array, "samples times antennas"]


def is_multicarrier(link: Link) -> bool:
    """Whether the waveform differs from the slots. That of one subcarrier is its symbol, held."""
    return link.subcarriers and link.slots > 1


def waveform(signals: Slots, link: Link) -> Waveform:
    """The slots themselves or, if they are subcarriers, their OFDM symbol at the same mean power.

    The subcarriers lie around the carrier, with slot T//2 on it.
    """
    if not is_multicarrier(link):
        return signals
    padded = jnp.pad(signals, [(0, 0), (0, (OVERSAMPLING - 1) * link.slots), (0, 0)])
    centred = jnp.roll(padded, -(link.slots // 2), axis=1)
    return jnp.fft.ifft(centred, axis=1) * (OVERSAMPLING * link.slots**0.5)


def on_waveform(function: Callable[[Waveform], Waveform], signals: Slots, link: Link) -> Slots:
    """Apply a function to the waveform in time, as an amplifier or an ADC acts.

    If `link.subcarriers`, an inverse FFT makes each sample's OFDM symbol, four times oversampled
    and at the same mean power. An FFT then returns to the subcarriers, and drops what has spread
    beyond them. Otherwise the slots are the waveform already.

    Args:
        function: from a waveform, (samples, times, antennas), to one of the same shape.
        signals: (samples, slots, antennas), for any number of antennas.
        link: says what a slot is.

    Returns:
        The changed signals, (samples, slots, antennas).

    Example:
        >>> import numpy as np, taskcomm_jax as tc
        >>> link = tc.Link(slots=4, subcarriers=True)
        >>> doubled = tc.impairments.on_waveform(lambda x: 2 * x, np.ones((1, 4, 1), complex), link)
        >>> bool(np.allclose(doubled, 2))
        True
    """
    check_axes("signals", signals, {"samples": None, "slots": link.slots, "antennas": None})
    changed = function(waveform(signals, link))
    if not is_multicarrier(link):
        return changed
    spectrum = jnp.fft.fft(changed, axis=1) / (OVERSAMPLING * link.slots**0.5)
    return jnp.roll(spectrum, link.slots // 2, axis=1)[:, : link.slots]
