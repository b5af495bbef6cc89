"""Sines and phasors as polynomials, which a CPU vectorises. XLA's own sine runs as scalars."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


def sine(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sin(angle) by its Taylor series, exact to rounding on [−π/2, π/2]."""
    terms = 6 if jnp.finfo(angle.dtype).bits <= 32 else 11
    square, series = angle * angle, jnp.zeros_like(angle)
    for power in reversed(range(terms)):
        series = series * square + (-1) ** power / math.factorial(2 * power + 1)
    return angle * series


def phasor(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πj·turns). Whole half turns are subtracted exactly, so a large phase adds no error."""
    return jax.lax.complex(*cos_sin(turns))


def cos_sin(turns: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """cos(2π·turns) and sin(2π·turns)."""
    halves = jnp.floor(2 * turns + 0.5)
    angle = math.pi * (2 * turns - halves)
    sign = 1 - 2 * (halves - 2 * jnp.floor(halves / 2))
    return sign * (1 - 2 * sine(angle / 2) ** 2), sign * sine(angle)
