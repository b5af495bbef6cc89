"""Random samples that are quick to compile."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray


def gaussian(key: PRNGKeyArray, shape: Sequence[int], dtype: DTypeLike = float) -> Array:
    """Independent entries of unit variance, circular if `dtype` is complex.

    They are drawn flat, in whole vectors. On a CPU, XLA unrolls the generator along a short last
    axis, which takes seconds to compile and runs slower.
    """
    size = math.prod(shape)
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return jax.random.normal(key, _whole_vectors(size), dtype)[:size].reshape(shape)
    part = jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype
    parts = jax.random.normal(key, _whole_vectors(2 * size), part) * 0.5**0.5
    return jax.lax.complex(parts[:size], parts[size : 2 * size]).reshape(shape)


def gaussian_in_any_precision(key: PRNGKeyArray, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """The float32 entries of `gaussian`, so that a key gives the same ones in float64."""
    single = jnp.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.float32
    return gaussian(key, shape, single).astype(dtype)


def angles(key: PRNGKeyArray, shape: Sequence[int]) -> Array:
    """Independent angles, uniform on [0, 2π), drawn in the same way."""
    size = math.prod(shape)
    return jax.random.uniform(key, _whole_vectors(size), maxval=2 * math.pi)[:size].reshape(shape)


def _whole_vectors(size: int) -> tuple[int]:
    return (size + -size % 16,)
