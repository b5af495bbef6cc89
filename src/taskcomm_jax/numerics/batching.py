"""Batch rules, which decide what `jax.vmap` does with a function, and the sizes of their batches.

Plain `vmap` puts the batch first and runs it all at once. On a CPU small matrices are far faster
with the batch last, where it fills the vector registers, and in blocks that stay in the cache.
The positions along such a last axis are called lanes. An instance is one element of the batch.

Throughout, `mapped` is a pytree of booleans that says which leaves have a leading batch axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from taskcomm_jax.numerics.compile import full_precision

_CACHE_BYTES = 2**18
_MOST_CPU_LANES = 64
# The float32 entries of a 512-bit vector register.
_CPU_VECTOR = 16
# A pool is the instances that are in memory at once, whether in a lane or waiting for one.
_CPU_POOL_BYTES = 2**26
# A solver holds about ten arrays of the size that it names, and two blocks are under way at a time.
_POOLS_PER_ACCELERATOR = 16
_ASSUMED_ACCELERATOR_BYTES = 2**34

# Set to the least memory of any host's accelerators, so that all hosts trace the same program.
agreed_memory = jax.make_user_context()

# Set while tracing a gradient that is to be differentiated again. JAX drops the `custom_jvp` rules
# inside a loop that it has differentiated, so a second derivative would meet a bare `custom_vmap`.
without_batch_rules = jax.make_user_context(False)


def lane_count(bytes_per_instance: int) -> int:
    """How many instances to iterate side by side, given the working memory of one.

    On a CPU that is as many as fit the cache. Large instances still get a vector's worth of lanes,
    if memory allows.
    """
    if jax.default_backend() != "cpu":
        return pool_size(bytes_per_instance)
    return max(
        min(_power_of_two(_CACHE_BYTES // bytes_per_instance), _MOST_CPU_LANES),
        min(pool_size(8 * bytes_per_instance), _CPU_VECTOR),
    )


def pool_size(bytes_per_instance: int) -> int:
    """How many instances to hold in memory at once."""
    if jax.default_backend() != "cpu":
        return _power_of_two(accelerator_memory() // _POOLS_PER_ACCELERATOR // bytes_per_instance)
    return min(_power_of_two(_CPU_POOL_BYTES // bytes_per_instance), 512)


def accelerator_memory() -> int:
    """The bytes to plan for on each accelerator. Hosts that have not agreed assume 16 GiB."""
    if agreed_memory.value:
        return agreed_memory.value
    return local_memory() if jax.process_count() == 1 else _ASSUMED_ACCELERATOR_BYTES


def local_memory() -> int:
    """The least that JAX may use on one of this host's accelerators, or 16 GiB if it cannot say.

    It is rounded down to a power of two, since it varies a little from one run to the next.
    """
    limits = ((device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices())
    return _power_of_two(min(limit or _ASSUMED_ACCELERATOR_BYTES for limit in limits))


def _power_of_two(limit: int) -> int:
    """The largest power of two that is at most `limit`, and at least 1."""
    return 1 << max(limit.bit_length() - 1, 0)


def batch_size(mapped: PyTree[bool], tree: PyTree) -> int:
    """The length of the leading axis that the mapped leaves share."""
    leaves = zip(jax.tree.leaves(mapped), jax.tree.leaves(tree), strict=True)
    return next(leaf.shape[0] for is_mapped, leaf in leaves if is_mapped)


def _map_batched(function: Callable[[Array], Array], mapped: PyTree[bool], tree: PyTree) -> PyTree:
    """Apply `function` to the mapped leaves, and keep the others."""
    return jax.tree.map(lambda is_mapped, leaf: function(leaf) if is_mapped else leaf, mapped, tree)


def with_batch_rule(
    single: Callable[..., Any], many: Callable[..., Any], inner: PyTree[bool] | None = None
) -> Callable[..., Any]:
    """`single`, except that any depth of `vmap` becomes one call of `many(mapped, *args)`.

    `mapped` tells for each leaf of `args` whether it has a leading batch axis, and every output
    of `many` has one. `inner`, if given, marks the leaves that are batched to begin with.
    """

    # `vmap` traces this again, outside the caller's context, so the precision is pinned here.
    @full_precision
    def plain(*args: Any) -> Any:
        return single(*args) if inner is None else many(inner, *args)

    call = custom_vmap(plain)

    @call.def_vmap
    def rule(size: int, outer: Any, *args: Any) -> tuple[Any, Any]:
        outer = tuple(outer)
        if not any(jax.tree.leaves(outer)):  # `jax.jacfwd` maps the tangents alone.
            result = plain(*args)
            return result, jax.tree.map(lambda _: False, result)
        if inner is None:
            result = with_batch_rule(single, many, outer)(*args)
        else:
            # A nested `vmap`: flatten the outer and inner batches into one, and split the result.
            args = jax.tree.map(lambda o, i, x: x[None] if i and not o else x, outer, inner, args)
            count = batch_size(inner, _map_batched(lambda x: x[0], inner, args))

            def merge(is_outer: bool, is_inner: bool, leaf: Array) -> Array:
                if not (is_outer or is_inner):
                    return leaf
                leaf = leaf if is_inner else leaf[:, None]
                leaf = jnp.broadcast_to(leaf, (size, count, *leaf.shape[2:]))
                return leaf.reshape(size * count, *leaf.shape[2:])

            either = jax.tree.map(lambda o, i: o or i, outer, inner)
            result = with_batch_rule(single, many, either)(*jax.tree.map(merge, outer, inner, args))
            result = jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return call


def on_lanes(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a kernel whose arrays all have a last axis of lanes into a function of one instance.

    Under `vmap` it takes as many instances at a time as fit the cache.
    """

    def single(*args: Array) -> Any:
        return jax.tree.map(lambda x: x[..., 0], kernel(*(x[..., None] for x in args)))

    def many(mapped: tuple[bool, ...], *args: Array) -> Any:
        def block(*args: Array) -> Any:
            size = batch_size(mapped, args)
            lanes = (
                jnp.moveaxis(x, 0, -1) if m else jnp.broadcast_to(x[..., None], (*x.shape, size))
                for m, x in zip(mapped, args, strict=True)
            )
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), kernel(*lanes))

        one = _map_batched(lambda x: x[0], mapped, args)
        return _blockwise(block, mapped, args, lane_count(sum(x.nbytes for x in one)))

    return _differentiable(single, many)


def in_blocks(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """`function`, vmapped over at most `size` instances at a time, so memory stays bounded."""
    function = jax.jit(function, inline=True)  # The batch rule then reuses the first trace.

    def many(mapped: PyTree[bool], *args: Any) -> Any:
        if size == 1:  # With no `vmap`, a `cond` still skips its other branch.
            return _one_by_one(function, mapped, args)
        in_axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped)
        return _blockwise(jax.vmap(function, in_axes), mapped, args, size)

    return _differentiable(function, many)


def _differentiable(single: Callable[..., Any], many: Callable[..., Any]) -> Callable[..., Any]:
    """`with_batch_rule`, but differentiated as plain `single`.

    `custom_vmap` does not support reverse mode, so a `custom_jvp` keeps derivatives away from it.
    """
    if without_batch_rules.value:
        return single
    function = jax.custom_jvp(with_batch_rule(single, many))
    function.defjvp(full_precision(functools.partial(jax.jvp, single)))
    return function


def _one_by_one(function: Callable[..., Any], mapped: PyTree[bool], args: tuple) -> PyTree:
    """Apply `function` to each part of the mapped leaves in turn, and to the other leaves whole."""

    def one(pieces: PyTree) -> PyTree:
        return function(*jax.tree.map(lambda m, x, piece: piece if m else x, mapped, args, pieces))

    return jax.lax.map(
        one, jax.tree.map(lambda is_mapped, x: x if is_mapped else None, mapped, args)
    )


def _blockwise(block: Callable[..., Any], mapped: PyTree[bool], args: tuple, size: int) -> PyTree:
    """Apply `block` to the batch, at most `size` instances at a time, and join the results."""
    total = batch_size(mapped, args)
    if total <= size:
        return block(*args)
    # Equal blocks compile once. The last is padded by repeating an instance, and if there are few
    # blocks they shrink, so that little of the work is padding.
    blocks = -(-total // size)
    size = size if blocks > 3 else -(-total // blocks)

    def cut(leaf: Array) -> Array:
        padding = jnp.broadcast_to(leaf[-1:], (blocks * size - total, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(blocks, size, *leaf.shape[1:])

    result = _one_by_one(block, mapped, _map_batched(cut, mapped, args))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:total], result)
