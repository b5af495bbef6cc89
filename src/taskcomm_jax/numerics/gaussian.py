"""Random samples that are quick to compile.

They are drawn as one flat array, padded to whole vectors, and then reshaped. On a CPU, XLA unrolls
the generator along a short last axis, which takes seconds to compile and runs slower.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray


def gaussian(key: PRNGKeyArray, shape: Sequence[int], dtype: DTypeLike = float) -> Array:
    """Independent Gaussian entries of unit variance, circular if `dtype` is complex."""
    size = math.prod(shape)
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return jax.random.normal(key, _whole_vectors(size), dtype)[:size].reshape(shape)
    part = jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype
    parts = jax.random.normal(key, _whole_vectors(2 * size), part) * 0.5**0.5
    return jax.lax.complex(parts[:size], parts[size : 2 * size]).reshape(shape)


def gaussian_at(key: PRNGKeyArray, places: Array, size: Array, dtype: DTypeLike) -> Array:
    """The entries at these places of `gaussian(key, (size,), dtype)`, for a traced size.

    There must be at least `size` places. It relies on `jax_threefry_partitionable`, JAX's default,
    under which a longer sample begins with the shorter one.
    """
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return gaussian(key, (places.size,), dtype)[places]
    part = jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype
    parts = gaussian(key, (2 * places.size,), part) * 0.5**0.5
    return jax.lax.complex(parts[places], parts[places + size])


def gaussian_in_any_precision(key: PRNGKeyArray, shape: Sequence[int], dtype: DTypeLike) -> Array:
    """The float32 entries of `gaussian`, so that a key gives the same ones in float64."""
    single = jnp.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.float32
    return gaussian(key, shape, single).astype(dtype)


def angles(key: PRNGKeyArray, shape: Sequence[int]) -> Array:
    """Independent angles, uniform on [0, 2π)."""
    size = math.prod(shape)
    return jax.random.uniform(key, _whole_vectors(size), maxval=2 * math.pi)[:size].reshape(shape)


def _whole_vectors(size: int) -> tuple[int]:
    return (size + -size % 16,)
