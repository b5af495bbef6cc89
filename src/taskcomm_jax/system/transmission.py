"""Sending precoded features over the multiple-access channel (Section II-B).

A channel is (rx, Σtx), held over the slots, or (slots, rx, Σtx). A precoder is the block-diagonal
V, with rows by device, then slot, then antenna. A widely linear one is [V, V_conj], side by side.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from taskcomm_jax.data.features import part_columns, spans
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.shapes import check_axes, check_type, checked
from taskcomm_jax.numerics.sums import total
from taskcomm_jax.system.link import Link, check_link
from taskcomm_jax.system.noise import white_noise
from taskcomm_jax.system.realform import (
    column_variances,
    real_covariance,
    real_map,
    real_vectors,
)
from taskcomm_jax.system.stats import Stats

Channel = Inexact[Array, "*slots rx tx"]
Precoder = Inexact[Array, "slots*tx columns"]
Signals = Inexact[Array, "samples slots tx"]
Received = Inexact[Array, "samples slots*rx"]

# A device that radiates less than this share of its budget is silent, and cannot be turned up.
_SILENT_SHARE = 1e-30


def check_stats(stats: Stats) -> None:
    """Refuse all but the statistics of one set of features."""
    check_type("stats", stats, Stats)
    check_axes(
        "stats.class_means", stats.class_means, {"classes": None, "width": sum(stats.widths)}
    )


def check_channel(channel: Channel, link: Link) -> None:
    """Refuse all but one channel for this link."""
    check_link(link)
    held = {"rx": link.rx, "tx": sum(link.tx)}
    check_axes("channel", channel, held, {"slots": link.slots} | held, real=link.real or None)


def check_system(stats: Stats, link: Link, channel: Channel) -> None:
    """Refuse statistics, a link and a channel that do not describe one system."""
    _check_pair(stats, link)
    check_channel(channel, link)


def check_precoder(
    precoder: Precoder, stats: Stats, link: Link, *, linear: bool = False, name: str = "precoder"
) -> None:
    """Refuse all but one precoder for this system, and with `linear` a widely linear one."""
    _check_pair(stats, link)
    rows, width = {"slots*tx": link.slots * sum(link.tx)}, sum(stats.widths)
    wide = [] if stats.real or linear else [rows | {"2*width": 2 * width}]
    check_axes(name, precoder, rows | {"width": width}, *wide, real=stats.real or None)


def _check_pair(stats: Stats, link: Link) -> None:
    check_stats(stats)
    check_link(link)
    if len(stats.dims) != len(link.tx):
        raise InputError(
            f"The features come from {len(stats.dims)} devices, but tx lists {len(link.tx)}."
        )
    if stats.real != link.real:
        raise InputError("A real-valued system needs real=True both in fit_stats and in Link.")


def device_rows(link: Link) -> list[slice]:
    """Each device's rows of a precoder."""
    return spans([link.slots * antennas for antennas in link.tx])


def by_slot(precoder: Precoder, link: Link) -> Inexact[Array, "slots tx columns"]:
    """The rows of a precoder that each slot's channel multiplies."""
    own = (precoder[rows] for rows in device_rows(link))
    return jnp.concatenate([x.reshape(link.slots, -1, x.shape[1]) for x in own], axis=1)


def by_device(slotted: Inexact[Array, "slots tx columns"], link: Link) -> Precoder:
    """The inverse of `by_slot`."""
    own = (slotted[:, antennas] for antennas in spans(link.tx))
    return jnp.concatenate([x.reshape(-1, x.shape[2]) for x in own])


@pure
def effective_channel(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Inexact[Array, "slots*rx columns"]:
    """G = HV, the map from symbols to the noiseless received signal (equation 7).

    H = [H_1, …, H_K], where H_k = diag(H_k(1), …, H_k(T)), is applied a slot at a time.

    Args:
        precoder: V, (T·Σtx, D/2), or the widely linear [V, V_conj], (T·Σtx, D), in √W.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets and the noise.
        channel: H, (rx, Σtx), held over the slots, or (T, rx, Σtx).

    Returns:
        G, with T·rx rows, by slot and then antenna, and the columns of `precoder`.
    """
    check_system(stats, link, channel)
    check_precoder(precoder, stats, link)
    if link.slots == 1:
        return channel.reshape(link.rx, -1) @ precoder
    each = jnp.broadcast_to(channel, (link.slots, link.rx, sum(link.tx)))
    return (each @ by_slot(precoder, link)).reshape(link.slots * link.rx, -1)


def noise_deviation(link: Link) -> Float[Array, ""]:
    """The standard deviation of one real coordinate of the noise."""
    return jnp.sqrt(link.noise if link.real else link.noise / 2)


def real_gain(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Float[Array, "_ dim"]:
    """HV in real coordinates, scaled so that the noise is standard normal."""
    gain = effective_channel(precoder, stats, link, channel)
    return real_map(gain, stats) / noise_deviation(link)


def centred_features(features: ArrayLike, stats: Stats) -> Float[Array, "samples dim"]:
    """ż − μ in real coordinates, with zeros for the columns that were constant in training."""
    check_stats(stats)
    features = checked("features", features, {"samples": None, "dim": sum(stats.dims)}, real=True)
    ordered = features if stats.real else features[:, np.concatenate(part_columns(stats.dims))]
    varies = (column_variances(stats) != 0).astype(stats.priors.dtype)
    return (ordered - real_vectors(stats.mean, stats)[None]) * varies[None]


def ideal_transmit(
    key: PRNGKeyArray,
    features: Float[ArrayLike, "samples dim"],
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
) -> Received:
    """y = HV(ż − μ) + n, which is `transmit` on ideal radios (equation 7)."""
    gain = real_gain(precoder, stats, link, channel)
    # Samples lie last until the end, and receivers put them back there: XLA drops both moves.
    return _with_noise(key, gain @ centred_features(features, stats).T, link)


def antenna_signals(features: ArrayLike, precoder: Precoder, stats: Stats, link: Link) -> Signals:
    """V(ż − μ) in √W. Ideal radios never form it, since multiplying H by V first is cheaper."""
    rows = real_map(precoder, stats) @ centred_features(features, stats).T
    rows = rows if link.real else jax.lax.complex(*jnp.split(rows, 2))
    return by_slot(rows, link).transpose(2, 0, 1)


def propagate(key: PRNGKeyArray, signals: Signals, link: Link, channel: Channel) -> Received:
    """y = Hx + n, for any signals x. The same key gives the same noise as in `transmit`."""
    each = jnp.broadcast_to(channel, (link.slots, link.rx, sum(link.tx))) / noise_deviation(link)
    rows = (each @ signals.transpose(1, 2, 0)).reshape(link.slots * link.rx, -1)
    return _with_noise(key, rows if link.real else jnp.concatenate([rows.real, rows.imag]), link)


def _with_noise(key: PRNGKeyArray, signal: Float[Array, "_ samples"], link: Link) -> Received:
    """`signal` is in units of the noise's deviation, with its real rows above its imaginary."""
    return as_received(signal + white_noise(key, signal.shape, signal.dtype), link)


def as_received(noisy: Float[Array, "_ samples"], link: Link) -> Received:
    """y in √W, from its real rows and then its imaginary, in units of the noise's deviation."""
    received = noisy * noise_deviation(link)
    return received.T if link.real else jax.lax.complex(*(x.T for x in jnp.split(received, 2)))


@pure
def transmit_power(precoder: Precoder, stats: Stats, link: Link) -> Float[Array, " devices"]:
    """Each device's mean transmit power per slot.

    That is tr(V_k Σ V_kᴴ)/T, which equation 5 limits to P_k.

    Args:
        precoder: V, (T·Σtx, D/2), or the widely linear [V, V_conj], (T·Σtx, D), in √W.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets and the noise.

    Returns:
        The powers on the training features, (devices,), in watts. `link.budgets` has their limits.
    """
    check_precoder(precoder, stats, link)
    if precoder.shape[1] != sum(stats.widths):
        return radiated_power(precoder, stats, link, real_covariance(stats))
    return _by_sender((precoder @ stats.covariance * precoder.conj()).real.sum(1), link)


def radiated_power(
    precoder: Precoder, stats: Stats, link: Link, spread: Float[Array, "dim dim"]
) -> Float[Array, " devices"]:
    """`transmit_power` on features whose mean of (z − μ)(z − μ)ᵀ is `spread`, in real form."""
    # V and V_conj can all but cancel, so they are added before anything is squared.
    matrix = real_map(precoder, stats)
    energies = total((matrix @ spread * matrix).T)
    return _by_sender(total(energies.reshape(-1, len(precoder))), link)


def _by_sender(energies: Float[Array, " slots*tx"], link: Link) -> Float[Array, " devices"]:
    return jnp.stack([energies[rows].sum() for rows in device_rows(link)]) / link.slots


def signal_power(signals: Signals, link: Link) -> Float[Array, " devices"]:
    """Each device's mean power per slot, in watts, measured on its antennas' signals."""
    by_antenna = (signals.real**2 + signals.imag**2).mean((0, 1))
    return jnp.stack([by_antenna[antennas].sum() for antennas in spans(link.tx)])


def scales_to_budget(powers: Float[Array, " devices"], link: Link) -> Float[Array, " devices"]:
    """The factor on each device's amplitude at which it radiates just its budget."""
    shares = powers / link.budgets
    return jnp.sqrt(1 / jnp.where(shares > _SILENT_SHARE, shares, 1))


def noise_rise_db(error_variance: Array, powers: Array, link: Link) -> Float[Array, ""]:
    """How far the noise rises once the signal that leaks through CSI errors counts as noise.

    `error_variance` is that of an entry of each device's H_k − Ĥ_k, and `powers` are in watts.
    """
    leak = jnp.sum(error_variance.astype(powers.dtype) * powers)
    return 10 * jnp.log10(1 + leak / link.noise)


def amplified(precoder: Precoder, scales: Float[Array, " devices"], link: Link) -> Precoder:
    """Each device's rows of a precoder, times its scale."""
    senders = np.repeat(np.arange(len(link.tx)), link.slots * np.array(link.tx))
    return precoder * scales[senders, None].astype(precoder.dtype)
