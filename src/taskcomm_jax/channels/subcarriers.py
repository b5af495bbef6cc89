"""From delayed paths to the channel on each subcarrier."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from taskcomm_jax.channels.shared import check_range, is_traced
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.numerics.phasors import phasor
from taskcomm_jax.system.link import Link

_LONGEST_SPREAD_S = 1e-3
_NARROW_SPACING_HZ = 1e3


def check_band(link: Link, delay_spread_s: Any, spacing_hz: Any) -> None:
    """Refuse a real-valued link, and an implausible delay spread or spacing unless it is traced."""
    if link.real:
        raise InputError("Subcarriers are complex, so TDL and CDL take no real link (`real=True`).")
    check_range("delay_spread_s", delay_spread_s, np.inf)
    check_range("subcarrier_spacing_hz", spacing_hz, np.inf)
    if not is_traced(delay_spread_s) and float(delay_spread_s) > _LONGEST_SPREAD_S:
        raise InputError(
            f"A delay spread of {delay_spread_s:g} s is above 1 ms, so surely in the wrong unit: "
            f"delay_spread_s is in seconds, and 300 ns is 300e-9."
        )
    if is_traced(spacing_hz):
        return
    if not 0 < spacing_hz < np.inf:
        raise InputError(f"subcarrier_spacing_hz must be positive and finite, not {spacing_hz}.")
    if spacing_hz < _NARROW_SPACING_HZ:
        warn(f"The subcarriers are only {spacing_hz:g} Hz apart: 30 kHz is 30e3.")


def on_subcarriers(
    paths: Complex[Array, "paths rx tx"],
    delays: np.ndarray,
    slots: int,
    delay_spread_s: Any,
    spacing_hz: Any,
) -> Complex[Array, "slots rx tx"]:
    """H(t) = Σ_l H_l·exp(−2πj·t·Δf·τ_l), where τ is `delays` times the spread.

    Plain numbers give phases in float64. Traced ones give NaN where `check_band` would refuse, and
    in float32 their phases are good to about 10⁻⁷ of their size.
    """
    steps = np.outer(np.arange(slots), delays)
    if is_traced((delay_spread_s, spacing_hz)):
        valid = (delay_spread_s >= 0) & (delay_spread_s <= _LONGEST_SPREAD_S) & (spacing_hz > 0)
        product = jnp.where(valid, delay_spread_s * spacing_hz, jnp.nan)
        phasors: Any = phasor(-jnp.asarray(steps, float) * product)
    else:
        phasors = np.exp(-2j * np.pi * steps * float(delay_spread_s) * float(spacing_hz))
    return jnp.einsum("tl,lab->tab", jnp.asarray(phasors, paths.dtype), paths, precision="highest")
