"""Imperfect CSI: the server's linear MMSE estimate of a channel.

`estimate` takes the error's variance as given, and `estimate_from_pilots` derives it from
orthogonal pilots. For the latter, a device's antenna pairs share one correlation across the slots.
It is kept as a few leading modes and a flat remainder, so the cost is linear in the slots.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from taskcomm_jax.channels.shared import Channel, check_range, owners
from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.gaussian import gaussian
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import check_channel

# Each path delay adds one mode across the subcarriers, and TR 38.901's profiles have at most 24.
_MOST_MODES = 48


def estimate(key: PRNGKeyArray, link: Link, channel: Channel, *, error: ArrayLike) -> Channel:
    """A linear MMSE estimate Ĥ of a channel, as noisy pilots would give.

    The entries of H_k − Ĥ_k have on average the variance `error`·g_k and are uncorrelated with the
    estimate, where g_k is the mean power of device k's entries.

    Args:
        key: a `jax.random.key`, which decides the error.
        link: gives the antennas and slots, and whether the channel is real.
        channel: the true H, (rx, Σtx) or (slots, rx, Σtx).
        error: the error's variance as a share of the channel's, in [0, 1] and not in dB. 0 returns
            the channel itself.

    Returns:
        Ĥ, with the axes and units of `channel`.
    """
    check_key(key)
    check_channel(channel, link)
    check_range("The channel estimate's error", error, 1)
    error = jnp.asarray(error, float)
    spread = jnp.sqrt(error * (1 - error) * device_gains(link, channel))[owners(link.tx)]
    noise = gaussian(key, channel.shape, float if link.real else complex)
    return (1 - error) * channel + jnp.broadcast_to(spread, channel.shape) * noise


def device_gains(link: Link, channel: Channel) -> Float[Array, " devices"]:
    """g_k, the mean of |h|² over each device's entries."""
    columns = jnp.mean((channel * channel.conj()).real.reshape(-1, sum(link.tx)), axis=0)
    owned = owners(link.tx)[None] == np.arange(len(link.tx))[:, None]
    return jnp.sum(jnp.where(owned, columns[None], 0), axis=1) / jnp.asarray(link.tx, float)


class Prior(NamedTuple):
    """What the server knows in advance of each device's channel, across the slots.

    Attributes:
        modes: the leading eigenvectors of the correlation across slots, as orthonormal columns.
        shares: each mode's power divided by the gain. The last entry is that of any direction
            orthogonal to the modes.
        gains: the mean of |h|².
    """

    modes: Inexact[Array, "devices slots modes"]
    shares: Float[Array, "devices modes+1"]
    gains: Any


def fit_prior(link: Link, first: np.ndarray, others: Iterable[np.ndarray]) -> Prior:
    """Fit the modes to the `first` stack of channels, and measure their powers on the `others`.

    The powers come from other channels, so that a mode which fits the first stack only by chance
    gets no weight for that.
    """
    modes = np.stack([_leading_modes(columns) for columns in _by_device(link, first)])
    devices, slots, count = modes.shape
    powers, energies, stacks = np.zeros((devices, count)), np.zeros(devices), 0
    for stack in others:
        stacks += 1
        for k, columns in enumerate(_by_device(link, stack)):
            powers[k] += np.mean(abs(modes[k].conj().T @ columns) ** 2, axis=1)
            energies[k] += np.vdot(columns, columns).real / columns.shape[1]
    rest = np.maximum(energies - powers.sum(1), 0) / max(slots - count, 1)
    shares = np.column_stack([powers, rest]) * slots / np.where(energies, energies, 1)[:, None]
    fitted: Any = modes, shares, energies / (stacks * slots)
    return Prior(*fitted)


def _by_device(link: Link, stack: np.ndarray) -> list[np.ndarray]:
    """For each device, a column over the slots for each draw and pair of antennas."""
    stack = np.where(np.isfinite(stack), stack, 0)
    stack = stack.reshape(len(stack), -1, link.rx, sum(link.tx)).swapaxes(0, 1)
    kind = float if link.real else complex
    return [
        stack[..., span].astype(kind, order="C").reshape(len(stack), -1) for span in spans(link.tx)
    ]


def _leading_modes(columns: np.ndarray) -> np.ndarray:
    """The leading left singular vectors, by a randomised SVD. Exact up to rank `_MOST_MODES`."""
    mixing = np.random.default_rng(0).normal(size=(columns.shape[1], _MOST_MODES))
    basis = np.linalg.qr(columns @ mixing)[0]
    inside = basis.conj().T @ columns
    return basis @ np.linalg.eigh(inside @ inside.conj().T)[1]


def estimate_from_pilots(
    key: PRNGKeyArray, link: Link, channel: Channel, prior: Prior, pilots: Any
) -> tuple[Channel, Float[Array, " devices"]]:
    """Ĥ, and the variance of an entry of each H_k − Ĥ_k.

    Every antenna sends its own orthogonal sequence of `pilots` symbols, in each slot that has a
    channel of its own, with an equal share of the budget. Matched to it, the server sees each
    entry of H_k in noise of variance δ₀²·N_t,k/(L·P_k).
    """
    pilot_noise = link.noise * jnp.asarray(link.tx, float) / (pilots * link.budgets)
    powers = prior.shares * prior.gains[:, None]
    weights = powers / (powers + pilot_noise[:, None])
    _, slots, count = prior.modes.shape
    noise = gaussian(key, channel.shape, channel.dtype)
    blocks = []
    for k, span in enumerate(spans(link.tx)):
        observed = channel[..., span] + (
            jnp.sqrt(pilot_noise[k]).astype(noise.dtype) * noise[..., span]
        )
        columns, modes = observed.reshape(slots, -1), prior.modes[k]
        wiener = weights[k].astype(observed.dtype)
        # Every direction gets the remainder's Wiener gain, and the modes are corrected to their
        # own. So no (slots, slots) matrix is formed.
        correction = (wiener[:-1] - wiener[-1])[:, None] * (modes.conj().T @ columns)
        blocks.append((wiener[-1] * columns + modes @ correction).reshape(observed.shape))
    # A direction's error variance is its Wiener gain times the noise. This is their mean.
    error_variances = (
        pilot_noise * (weights[:, :-1].sum(1) + (slots - count) * weights[:, -1]) / slots
    )
    return jnp.concatenate(blocks, axis=-1), error_variances
