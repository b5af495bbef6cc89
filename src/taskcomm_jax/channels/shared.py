"""What channel models share: antenna arrays, their correlation, and the gain over a distance."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.gaussian import gaussian, gaussian_at
from taskcomm_jax.numerics.shapes import check_axes
from taskcomm_jax.system.link import PATH_LOSS_DB_PER_DECADE, REFERENCE_DISTANCE_M, Link
from taskcomm_jax.system.transmission import Channel

ChannelModel = Callable[[PRNGKeyArray, Link], Channel]

SCALES = ("unit-norm", "unit-entries")


class Channels(NamedTuple):
    """The channels of a block of draws, or of one draw.

    Attributes:
        true: what the signal passes through, after any phase offsets and dropouts.
        for_design: what precoders and plans are designed on: an estimate, perhaps an aged one.
        estimate: what the receiver is given.
        error_variance: for each device, that of an entry of H_k − Ĥ_k, as the server reckons it.
        nmse: the error of the receiver's estimate as it turned out, over the mean gain.
        interferer, known_interferer: if the link has one: as it is, and as the server knows it.
        gain: in training, the factor on the channel by which it stands for another power.
    """

    true: Any
    for_design: Any
    estimate: Any
    error_variance: Any
    nmse: Any
    interferer: Any = None
    known_interferer: Any = None
    gain: Any = None


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PaddedLink(Link):
    """A link of which only the first `antennas` of the `rx` exist, a number that may be traced.

    A model that declares `any_rx` fills those rows with the very channel that it has for so many
    antennas, so that one compiled program draws for all of them. The other rows mean nothing.
    """

    antennas: Any = None

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced, static = super().tree_flatten()
        return [*traced, self.antennas], static

    @classmethod
    def tree_unflatten(cls, static: Sequence[Any], traced: Sequence[Any]) -> "Link":
        link = super().tree_unflatten(static, traced[:-1])
        link.__dict__["antennas"] = traced[-1]
        return link


def scattering(key: PRNGKeyArray, link: Link, slots: int) -> Inexact[Array, "slots rx tx"]:
    """Independent Gaussian entries of unit variance."""
    shape, kind = (slots, link.rx, sum(link.tx)), float if link.real else complex
    if not isinstance(link, PaddedLink):
        return gaussian(key, shape, kind)
    slot, antenna, column = np.indices(shape, np.int32)
    places = (slot * link.antennas + antenna) * shape[2] + column
    return gaussian_at(key, places, slots * link.antennas * shape[2], kind)


def owners(sizes: Sequence[int]) -> np.ndarray:
    """The device that each antenna belongs to."""
    return np.repeat(np.arange(len(sizes)), sizes)


def antenna_indices(sizes: Sequence[int]) -> np.ndarray:
    """Each antenna's index within its own device's array."""
    return np.concatenate([np.arange(size) for size in sizes])


def correlation_root(correlation: float, sizes: Sequence[int]) -> Float[Array, "n n"]:
    """The Cholesky factor of the block-diagonal matrix whose blocks are ρ^|i−j|.

    A block is the covariance of the AR(1) process x_i = ρ·x_(i−1) + √(1 − ρ²)·w_i with x_0 = w_0,
    so its factor is known in closed form.
    """
    owner, index = owners(sizes), antenna_indices(sizes)
    lags = index[:, None] - index[None]
    inside = (owner[:, None] == owner[None]) & (lags >= 0)
    innovation = jnp.where(index[None] == 0, 1.0, jnp.sqrt(1.0 - correlation**2))
    # With whole exponents, the powers have a derivative at ρ = 0 too.
    return jnp.where(inside, jnp.asarray(correlation, float) ** abs(lags) * innovation, 0)


def amplitudes(link: Link, scale: str, distance_m: Any) -> Float[Array, " tx"]:
    """The root mean square of the entries in each column."""
    if scale not in SCALES:
        raise InputError(f"The channel scale must be {' or '.join(SCALES)}, not {scale!r}.")
    if not is_traced(distance_m) and not all(0 < d < np.inf for d in np.ravel(distance_m)):
        raise InputError(f"distance_m must be positive and finite, not {distance_m}.")
    distances = for_each_device("distance_m", distance_m, link)
    gains = (REFERENCE_DISTANCE_M / distances) ** (PATH_LOSS_DB_PER_DECADE / 10)
    rx = link.antennas if isinstance(link, PaddedLink) else link.rx
    entries = [rx * antennas if scale == "unit-norm" else 1 for antennas in link.tx]
    return jnp.sqrt(gains / jnp.asarray(entries, float))[owners(link.tx)]


def for_each_device(name: str, value: Any, link: Link) -> Float[Array, " devices"]:
    """An option that is one number for all devices, or one for each."""
    values = jnp.atleast_1d(jnp.asarray(value, float))
    if values.shape not in ((1,), (len(link.tx),)):
        raise InputError(
            f"{name} must be one value or {len(link.tx)}, one for each device, "
            f"but has {values.size}."
        )
    return jnp.broadcast_to(values, (len(link.tx),))


def is_traced(value: Any) -> bool:
    """Whether any part of it has no value yet, as under `jit`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def check_range(name: str, value: Any, highest: float) -> None:
    """Refuse anything but one real number. If it is not traced, it must lie in [0, highest]."""
    check_axes(name, value if hasattr(value, "shape") else np.asarray(value), {}, real=True)
    if not is_traced(value) and not 0 <= np.asarray(value) <= highest:
        bounds = "at least 0" if highest == np.inf else f"from 0 to {highest}"
        raise InputError(f"{name} must be {bounds}, not {value}.")
