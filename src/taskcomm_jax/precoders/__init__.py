"""Precoder designs. Each is a pure `f(key, stats, link, channel) -> Solution` for one channel."""

from collections.abc import Callable

from taskcomm_jax.numerics.driver import Status
from taskcomm_jax.precoders.discriminant_gain import discriminant_gain
from taskcomm_jax.precoders.iwf import iwf
from taskcomm_jax.precoders.lmmse import lmmse
from taskcomm_jax.precoders.machinery.ascent import maximise
from taskcomm_jax.precoders.machinery.bca_updates import update_u, update_v, update_w
from taskcomm_jax.precoders.machinery.iterative import unrolled
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.mcr2 import mcr2, mcr2_unrolled
from taskcomm_jax.precoders.mcr2_bca import mcr2_bca, mcr2_bca_unrolled
from taskcomm_jax.precoders.min_error import min_error, min_error_linear
from taskcomm_jax.precoders.none import none
from taskcomm_jax.precoders.pairwise_map import pairwise_map
from taskcomm_jax.precoders.random import random

# The names that `sweep`, `design` and the command line know.
METHODS: dict[str, Callable[..., Solution]] = {
    "mcr2": mcr2,
    "mcr2-bca": mcr2_bca,
    "lmmse": lmmse,
    "iwf": iwf,
    "random": random,
    "none": none,
    "min-error": min_error,
    "min-error-linear": min_error_linear,
    "discriminant-gain": discriminant_gain,
    "pairwise-map": pairwise_map,
}

__all__ = [
    "METHODS",
    "Solution",
    "Status",
    "discriminant_gain",
    "iwf",
    "lmmse",
    "maximise",
    "mcr2",
    "mcr2_bca",
    "mcr2_bca_unrolled",
    "mcr2_unrolled",
    "min_error",
    "min_error_linear",
    "none",
    "pairwise_map",
    "random",
    "unrolled",
    "update_u",
    "update_v",
    "update_w",
]
