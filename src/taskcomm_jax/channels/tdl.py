"""The tapped delay lines of 3GPP TR 38.901."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PRNGKeyArray

from taskcomm_jax.channels.profiles import profile_named
from taskcomm_jax.channels.rayleigh import rayleigh
from taskcomm_jax.channels.rician import rician
from taskcomm_jax.channels.shared import owners
from taskcomm_jax.channels.subcarriers import check_band, on_subcarriers
from taskcomm_jax.numerics.gaussian import angles
from taskcomm_jax.numerics.phasors import phasor
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import REFERENCE_DISTANCE_M, Link, check_link


@declare(revision=1, subcarriers=True, axis_names={"scale": "channel_scale"})
def tdl(
    key: PRNGKeyArray,
    link: Link,
    profile: str = "A",
    delay_spread_s: float = 100e-9,
    subcarrier_spacing_hz: float = 30e3,
    *,
    scale: str = "unit-norm",
    rx_correlation: float = 0.0,
    tx_correlation: float = 0.0,
    distance_m: float | Sequence[float] = REFERENCE_DISTANCE_M,
    moved_wavelengths: float = 0.0,
) -> Complex[Array, "slots rx tx"]:
    """TDL-A to TDL-E of TR 38.901, section 7.7.2, drawn independently for each device.

    Slot t is the subcarrier t spacings above the first: H(t) = Σ_l H_l·exp(−2πj·t·Δf·τ_l). Each tap
    is `rayleigh`. D and E add the line of sight of `rician`, at a uniform phase. Every subcarrier
    has the mean gain that `scale` and `distance_m` set.

    Its correlations differ from those of Sionna 2.2.0 by at most 0.010 across subcarriers. For
    profiles A to C, they differ by at most 0.016 across antennas, and 0.003 after a move of 0.3
    wavelengths. Each side made 20,000 draws of 4 × 2 antennas and 48 subcarriers, at 300 ns and 120
    kHz, so sampling alone gives about 0.01.

    The line of sight of D and E differs by design. Sionna's is the same at all antennas, passes
    through the antenna correlation, and has 0.7 of the greatest Doppler shift. Ours has uniform
    angles and a uniform heading.

    Args:
        key: a `jax.random.key`, which decides the draw.
        link: gives the antennas, and the number of subcarriers as its `slots`.
        profile: "A", "B" or "C", or with a line of sight "D" or "E".
        delay_spread_s: the root mean square of the delays, in seconds, at most 1 ms.
        subcarrier_spacing_hz: Δf, in hertz.
        scale: "unit-norm" makes E‖H_k‖²_F = 1, as in the paper's results. "unit-entries" gives each
            entry a mean power of 1, so that more antennas collect more power.
        rx_correlation: ρ in [0, 1]. The server's antennas i and j correlate by `ρ^|i−j|`.
        tx_correlation: the same for each device's antennas.
        distance_m: in metres: one distance, or one for each device. The gain is relative to 240 m,
            whose path loss the default noise already holds, and falls by 36.7 dB a decade.
        moved_wavelengths: how far each device has gone since this key's channel, as in `rician`.

    Returns:
        H, as complex amplitude gains with the devices side by side, (slots, rx, Σtx).

    Example:
        >>> import jax
        >>> import taskcomm_jax as tc
        >>> link = tc.Link(tx=(2, 4), rx=8, slots=12)
        >>> draw = jax.jit(lambda key: tc.channels.tdl(key, link, "C", delay_spread_s=300e-9))
        >>> draw(jax.random.key(0)).shape
        (12, 8, 6)
    """
    check_key(key)
    check_link(link)
    check_band(link, delay_spread_s, subcarrier_spacing_hz)
    table = profile_named(profile, tapped=True)
    scatter_key, los_key, phase_key = jax.random.split(key, 3)
    common: dict[str, Any] = {
        "scale": scale, "distance_m": distance_m, "moved_wavelengths": moved_wavelengths,
    }  # fmt: skip
    taps = rayleigh(
        scatter_key, link.replace(slots=len(table.delays) - table.line_of_sight), per_slot=True,
        rx_correlation=rx_correlation, tx_correlation=tx_correlation, **common,
    )  # fmt: skip
    if table.line_of_sight:
        phases = phasor(angles(phase_key, (1, len(link.tx))) / (2 * np.pi))[:, owners(link.tx)]
        direct = rician(los_key, link, factor=np.inf, **common) * phases
        taps = jnp.concatenate([direct[None], taps])
    taps = taps * jnp.asarray(np.sqrt(table.powers), taps.dtype)[:, None, None]
    return on_subcarriers(taps, table.delays, link.slots, delay_spread_s, subcarrier_spacing_hz)
