"""Which pairs of several Gaussians a kernel treats: all of them, or a weighted sample.

Layout: pairs are (count, steps), and pair (i, s) has Gaussian i as its first. Each unordered pair
belongs to one of its two ends: i has those with the count/2 Gaussians that follow it, modulo count.
If count is even, opposite Gaussians both have their pair, and it counts half for each.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.sums import compute_once, fused_sum

# A Gaussian is second in about as many pairs as it is first, and has room for twice that.
_ROOM = 2


class Pairing(NamedTuple):
    """The pairs of each Gaussian. In a kernel, sampled pairs have a last axis of lanes.

    Attributes:
        partners: each pair's second Gaussian.
        as_second: for each Gaussian, the places of the pairs in which it is second, among all the
            pairs in a row. A place past their end is none.
    """

    partners: Int[Array | np.ndarray, "count steps"]
    as_second: Int[Array | np.ndarray, "count room"]

    def of_partner(self, values: Float[Array, "count *rest"]) -> Float[Array, "count steps *rest"]:
        """Each pair's copy of the value of its second Gaussian."""
        return _take(values, self.partners)

    def sum_as_second(self, values: Float[Array, "count steps *rest"]) -> Array:
        """Each Gaussian's sum over the pairs in which it is second. It needs no scatter."""
        flat = values.reshape(-1, *values.shape[2:])
        if self.as_second.shape[1] > self.partners.shape[1]:
            flat = jnp.concatenate([flat, jnp.zeros_like(flat[:1])])
        return sum_as_first(_take(flat, self.as_second))


def sum_as_first(values: Float[Array, "count steps *rest"]) -> Float[Array, "count *rest"]:
    """Each Gaussian's sum over the pairs in which it is first."""
    return compute_once(fused_sum(lambda step: values[:, step], values.shape[1]))


def _take(values: Array, places: Array | np.ndarray) -> Array:
    """`values[places]`, lane by lane if the places have lanes."""
    if places.ndim == 2:
        return values[places]
    if places.shape[-1] == 1:
        return values.at[places[..., 0]].get(mode="promise_in_bounds")
    values = jnp.broadcast_to(values, (*values.shape[:-1], places.shape[-1]))
    return jnp.moveaxis(values[places, ..., np.arange(places.shape[-1])[None, None]], 2, -1)


def all_pairs(count: int) -> tuple[Pairing, Any]:
    """Every pair, and its weight: 1, or ½ if it appears twice, or 0 for a Gaussian with itself."""
    gaps = np.arange(1, max(count // 2, 1) + 1)[None]
    partners = (np.arange(count)[:, None] + gaps) % count
    as_second = np.argsort(partners.ravel(), kind="stable").reshape(partners.shape)
    weights = np.select([gaps == count, 2 * gaps == count], [0, 0.5], 1)
    return Pairing(partners, as_second), np.broadcast_to(weights, partners.shape)


def sampled_pairs(
    distances: Float[Array, "count count"], steps: int
) -> tuple[Pairing, Float[Array, "count steps"]]:
    """`steps` pairs for each Gaussian, with weights that let them stand for all of its pairs.

    Its pairs are sorted by distance, and cut into strata that widen geometrically. The middle pair
    of each stratum is weighted by the width. So near pairs, which decide the error at a high SNR,
    stand for themselves, and the many far ones still count at a low SNR.
    """
    xp, count = namespace(distances), len(distances)
    (candidates, _), halved = all_pairs(count)
    own = xp.take_along_axis(distances, candidates, axis=1)
    edges = _strata(candidates.shape[1], steps)
    chosen = xp.argsort(own, axis=1, stable=True)[:, (edges[:-1] + edges[1:] - 1) // 2]
    partners, gaps, halved = (
        xp.take_along_axis(xp.asarray(x), chosen, axis=1)
        for x in (candidates.astype(np.int32), own, halved.astype(distances.dtype))
    )

    # Sort the pairs by partner, nearest first. A Gaussian that is near to more of the others than
    # it has room for loses the farthest of those pairs.
    order = xp.lexsort((gaps.ravel(), partners.ravel()))
    starts = xp.searchsorted(partners.ravel()[order], np.arange(count + 1, dtype=np.int32))
    places = starts[:-1, None] + np.arange(_ROOM * steps, dtype=np.int32)[None]
    taken = order[xp.minimum(places, order.size - 1)]
    as_second = xp.where(places < starts[1:, None], taken, order.size).astype(np.int32)
    has_room = xp.argsort(order).reshape(partners.shape) - starts[partners] < _ROOM * steps
    widths = np.diff(edges).astype(distances.dtype)[None]
    return Pairing(partners, as_second), xp.where(has_room, halved * widths, 0)


def _strata(size: int, count: int) -> np.ndarray:
    """The edges of `count` strata of the ranks up to `size`. The first are one rank wide."""
    edges = [0]
    for left in range(count, 0, -1):
        growth = ((size + 1) / (edges[-1] + 1)) ** (1 / left)
        edges.append(max(edges[-1] + 1, round((edges[-1] + 1) * growth) - 1))
    return np.array(edges)
