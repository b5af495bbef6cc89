"""How fading changes as a device moves, after Clarke and Jakes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.channels.shared import is_traced
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.shapes import check_axes

# The keyword by which a channel model gives the same draw after the devices have moved.
MOVED = "moved_wavelengths"
LIGHT_SPEED_MPS = 299_792_458.0

# Below this argument, J₀(x) is the mean of cos(x·cos θ) over 40 angles θ in a quarter turn.
# Above it, J₀ is Hankel's asymptotic expansion.
_ASYMPTOTIC_FROM = 100.0
_COSINES = np.cos((np.arange(40) + 0.5) * np.pi / 80)


def has_moved(wavelengths: Any) -> bool:
    """Whether the distance is traced or not zero. Anything but one finite number is refused."""
    number = wavelengths if hasattr(wavelengths, "shape") else np.asarray(wavelengths)
    check_axes(MOVED, number, {}, real=True)
    if not is_traced(wavelengths) and not np.isfinite(wavelengths):
        raise InputError(f"{MOVED} must be finite, not {wavelengths}.")
    return is_traced(wavelengths) or bool(wavelengths)


def jakes(wavelengths: Any) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """ρ = J₀(2π·wavelengths), and ±√(1 − ρ²) with the sign that makes it smooth at zero.

    Aged fading is ρ times the old fading, plus the second value times an independent draw.

    >>> [round(float(share), 3) for share in jakes(0.25)]
    [0.472, 0.882]
    """
    x = 2 * np.pi * jnp.asarray(wavelengths, float)
    near = jnp.clip(x, -_ASYMPTOTIC_FROM, _ASYMPTOTIC_FROM)
    far = jnp.maximum(abs(x), _ASYMPTOTIC_FROM)
    cosines = jnp.asarray(_COSINES, float)
    # This is (1 − ρ)/x². Written with 1 − cos u = 2·sin²(u/2), it has no cancellation at small x.
    curvature = jnp.mean((cosines * jnp.sinc(near * cosines / (2 * np.pi))) ** 2) / 2
    tail = jnp.sqrt(2 / (np.pi * far)) * jnp.cos(far - np.pi / 4 - 1 / (8 * far))
    correlation = jnp.where(abs(x) < _ASYMPTOTIC_FROM, 1 - curvature * near**2, tail)
    innovation = jnp.where(
        abs(x) < _ASYMPTOTIC_FROM,
        x * jnp.sqrt(curvature * (1 + correlation)),
        jnp.sqrt(1 - tail**2),
    )
    return correlation, innovation
