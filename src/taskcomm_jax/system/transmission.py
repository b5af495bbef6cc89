"""Sending precoded features over the multiple-access channel (Section II-B).

A channel is (rx, Σtx), held over the slots, or (slots, rx, Σtx). A precoder is the block-diagonal
V, with rows by device, then slot, then antenna. A widely linear one is [V, V_conj], side by side.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.system.features import part_columns, spans
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.noise import white_noise
from taskcomm_jax.system.realform import (
    column_variances,
    real_covariance,
    real_map,
    real_vectors,
)
from taskcomm_jax.system.stats import Stats


def check_system(stats: Stats, link: Link, channel: Array) -> None:
    """Refuse statistics, a link and a channel that do not describe one system."""
    if len(stats.dims) != len(link.tx):
        raise InputError(
            f"The features come from {len(stats.dims)} devices, but tx lists {len(link.tx)}."
        )
    held = (link.rx, sum(link.tx))
    if channel.shape not in (held, (link.slots, *held)):
        raise InputError(
            f"This link needs a channel of shape {held} or {(link.slots, *held)}, "
            f"not {channel.shape}; use jax.vmap for several draws."
        )
    if stats.real != link.real or (link.real and jnp.iscomplexobj(channel)):
        raise InputError(
            "A real-valued system needs real=True in fit_stats and in Link, and a real channel."
        )


def check_precoder(precoder: Array, stats: Stats, link: Link, *, linear: bool = False) -> None:
    """Refuse a precoder of the wrong shape, and with `linear` a widely linear one."""
    rows, width = link.slots * sum(link.tx), sum(stats.widths)
    shapes = [(rows, width)] if stats.real or linear else [(rows, width), (rows, 2 * width)]
    if precoder.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise InputError(f"This system needs a precoder of shape {wanted}, not {precoder.shape}.")


def device_rows(link: Link) -> list[slice]:
    """Each device's rows of a precoder."""
    return spans([link.slots * antennas for antennas in link.tx])


def stacked_channel(channel: Array, link: Link) -> Inexact[Array, "slots*rx slots*tx"]:
    """The paper's H = [H_1, …, H_K], where H_k = diag(H_k(1), …, H_k(T))."""
    channel = jnp.broadcast_to(channel, (link.slots, link.rx, sum(link.tx)))
    if link.slots == 1:
        return channel[0]
    antenna = np.concatenate([np.tile(np.r_[span], link.slots) for span in spans(link.tx)])
    slot = np.concatenate([np.repeat(np.arange(link.slots), antennas) for antennas in link.tx])
    in_slot = slot[None, None, :] == np.arange(link.slots)[:, None, None]
    return jnp.where(in_slot, channel[:, :, antenna], 0).reshape(link.slots * link.rx, -1)


@pure
def effective_channel(
    precoder: Array, stats: Stats, link: Link, channel: Array
) -> Inexact[Array, "slots*rx columns"]:
    """G = HV, the map from symbols to the noiseless received signal."""
    check_system(stats, link, channel)
    check_precoder(precoder, stats, link)
    return stacked_channel(channel, link) @ precoder


def noise_deviation(link: Link) -> Float[Array, ""]:
    """The standard deviation of one real coordinate of the noise."""
    return jnp.sqrt(link.noise if link.real else link.noise / 2)


def real_gain(precoder: Array, stats: Stats, link: Link, channel: Array) -> Float[Array, "_ dim"]:
    """HV in real coordinates, scaled so that the noise is standard normal."""
    gain = effective_channel(precoder, stats, link, channel)
    return real_map(gain, stats) / noise_deviation(link)


def centred_features(features: Array, stats: Stats) -> Float[Array, "samples dim"]:
    """ż − μ in real coordinates, with zeros for the columns that were constant in training."""
    if features.ndim != 2 or features.shape[1] != sum(stats.dims) or jnp.iscomplexobj(features):
        raise InputError(
            f"Features must be real, of shape (samples, {sum(stats.dims)}), "
            f"not {features.dtype} of shape {features.shape}."
        )
    ordered = features if stats.real else features[:, np.concatenate(part_columns(stats.dims))]
    varies = (column_variances(stats) != 0).astype(stats.priors.dtype)
    return (ordered - real_vectors(stats.mean, stats)[None]) * varies[None]


@pure
def transmit(
    key: PRNGKeyArray,
    features: ArrayLike,
    precoder: Array,
    stats: Stats,
    link: Link,
    channel: Array,
) -> Inexact[Array, "samples slots*rx"]:
    """y = HV(ż − μ) + n for each row of real `features`, with n ~ CN(0, δ₀²I).

    The mean is left out because it tells the server nothing and the budget does not count it.
    So is a column that was constant in training, whatever it holds now.
    """
    gain = real_gain(precoder, stats, link, channel)
    # Samples lie last until the end, and receivers put them back there: XLA drops both moves.
    signal = gain @ centred_features(jnp.asarray(features), stats).T
    received = (signal + white_noise(key, signal.shape, signal.dtype)) * noise_deviation(link)
    return received.T if link.real else jax.lax.complex(*(x.T for x in jnp.split(received, 2)))


@pure
def transmit_power(precoder: Array, stats: Stats, link: Link) -> Float[Array, " devices"]:
    """Each device's mean power per slot, tr(V_k Σ V_kᴴ)/T, in watts."""
    check_precoder(precoder, stats, link)
    if precoder.shape[1] == sum(stats.widths):
        energies = (precoder @ stats.covariance * precoder.conj()).real.sum(1)
    else:  # V and V_conj can all but cancel, so they are added before anything is squared.
        matrix = real_map(precoder, stats)
        parts = (matrix @ real_covariance(stats) * matrix).sum(1)
        energies = parts.reshape(2, -1).sum(0)
    return jnp.stack([energies[rows].sum() for rows in device_rows(link)]) / link.slots
