"""Error rate against latency: analogue features, and VDDIB's bits at capacity (Section VI-B)."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from taskcomm_jax.channels import rician
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.learning.vddib.scores import VddibScores
from taskcomm_jax.results.intervals import mean_and_interval
from taskcomm_jax.runtime.hardware import gather, index_blocks, replicate, sharded
from taskcomm_jax.schemes.named import Methods
from taskcomm_jax.simulation.axes import AXES
from taskcomm_jax.simulation.channel_source import ChannelSource
from taskcomm_jax.simulation.grid import checked_value
from taskcomm_jax.simulation.tracing import Tracer
from taskcomm_jax.study.inputs import checked_channel
from taskcomm_jax.study.sweeps import sweep
from taskcomm_jax.study.tradeoff import Row, Tradeoff
from taskcomm_jax.system.latency import (
    TABLE_I_BANDWIDTH_HZ,
    analogue_latency_s,
    check_bandwidth,
    fdma_latency_s,
    tdma_latency_s,
)
from taskcomm_jax.system.link import Link, check_link

_DIGITAL = {"vddib-fdma": fdma_latency_s, "vddib-tdma": tdma_latency_s}
_BLOCK = 256


def latency_tradeoff(
    data: Features,
    link: Link,
    methods: Methods = "mcr2",
    *,
    vddib: VddibScores | Callable[[], VddibScores] | None = None,
    power_dbm: float | Iterable[float] = (5.0, 15.0),
    slots: int | Iterable[int] = (1, 2, 3),
    pilots: int = 0,
    bandwidth_hz: float = TABLE_I_BANDWIDTH_HZ,
    channel: Any = rician,
    groups: ArrayLike | None = None,
    equal_power: bool = False,
    loading: float | str | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Tradeoff:
    """Compare analogue methods, which take T/B seconds, with VDDIB under FDMA and TDMA.

    VDDIB is the digital baseline of Section VI-B: each device sends a few learned bits at the
    channel's capacity. Both kinds meet the same channel draws. "Analogue" stands for any method of
    a sweep, so also for `digital-vote` and the like, whose few symbols meet real errors.

    Args:
        data: the features that the analogue methods send.
        link: the antennas and the noise.
        methods: the analogue methods: names such as "mcr2", precoder functions or `Method` objects,
            in a list or by name.
        vddib: what `learning.train_vddib` returned, or a function that calls it, which runs only
            once the analogue methods are done. By default VDDIB is trained on `data`, at 2, 4, 8,
            16 and 32 bits a device.
        power_dbm: one budget or several, in dBm. If the link's devices differ in power, this is the
            strongest's, and the others keep their offsets.
        slots: T, for the analogue methods: one value or several.
        pilots: their number L. With any, the analogue methods estimate the channel, and take
            (T + L)/B seconds, or T·(1 + L)/B if each slot has a channel of its own. VDDIB is given
            the channel for free.
        bandwidth_hz: B, in hertz. The link's `noise_dbm` is N₀B, the noise in this whole band, so
            raise it with the bandwidth.
        channel: a model `f(key, link)`, or a stack of channels, (draws, rx, Σtx) or (draws, slots,
            rx, Σtx).
        groups: a label for each channel of a stack, (draws,). Those of one label count as one draw
            in intervals. By default, the file's own.
        equal_power: scale each analogue device to radiate just its budget on the test set.
        loading: the share of each feature's variance that the MAP classifier adds to every class's;
            by default "auto", as in `sweep`.
        draws: the random channels for each row; by default 1,000, or all of a stack.
        seed: decides every channel, noise sample and random start, and VDDIB's default training.
        progress: whether to show a progress bar.

    Returns:
        A `Tradeoff`, with the error rate and latency of each scheme.
    """
    check_bandwidth(bandwidth_hz)
    check_link(link)
    if link.impairments:
        raise InputError(
            f"VDDIB's bits get through without error, so `{link.impairments[0]}` would handicap "
            f"only the analogue methods: give a link with ideal radios."
        )
    pilots = checked_value(AXES["pilots"], pilots)
    if isinstance(vddib, VddibScores):
        check_comparable(vddib.devices, vddib.test_counts, data)
    elif not (vddib is None or callable(vddib)):
        raise InputError(f"vddib must be what train_vddib returns, not {type(vddib).__name__}.")
    placements = None
    if groups is not None or not callable(channel):
        channel = checked_channel(channel, link, groups)
        placements = channel.groups if len(channel) > 1 else None
    analogue = sweep(
        data, link, methods, power_dbm=power_dbm, slots=slots, channel=channel, draws=draws,
        pilots=pilots or None, equal_power=equal_power, loading=loading, seed=seed,
        progress=progress,
    )  # fmt: skip
    if not isinstance(vddib, VddibScores):
        vddib = vddib() if vddib else _trained_on(data, seed, progress)
        check_comparable(vddib.devices, vddib.test_counts, data)
    points, settings = analogue.table().to_dict("records"), analogue.settings
    per_slot = bool(pilots) and _has_slots(channel, link.replace(slots=max(settings["slots"])))
    rows = [
        _analogue_row(point, analogue_latency_s(point["slots"], pilots, per_slot, bandwidth_hz))
        for point in points
    ]
    for power in settings["power_dbm"]:
        powers = power + link.power_dbm - np.max(link.power_dbm)
        there = link.replace(power_dbm=powers, slots=max(settings["slots"]))
        seconds = uses_per_bit(there, channel, points[0]["draws"], seed) / bandwidth_hz
        rows += _digital_rows(seconds, placements, power, vddib)
    settings |= {
        "name": data.name,
        "bandwidth_hz": float(bandwidth_hz),
        "error_free_accuracy": analogue.error_free_accuracy,
        "vddib": dataclasses.asdict(vddib),
    }
    return Tradeoff(rows, settings)


def check_comparable(devices: int, test_counts: Iterable[int], data: Features) -> None:
    """Refuse a VDDIB run on other devices or classes than these features have."""
    theirs, ours = list(test_counts), np.bincount(data.test_labels, minlength=data.classes).tolist()
    if (devices, len(theirs)) != (len(data.dims), len(ours)):
        raise InputError(
            f"VDDIB has {devices} devices and {len(theirs)} classes, but the features have "
            f"{len(data.dims)} and {len(ours)}: both must come from the same data."
        )
    if sorted(theirs) != sorted(ours):
        warn(
            f"VDDIB's test split ({sum(theirs)} samples) is not that of the features "
            f"({sum(ours)}), so their error rates do not compare exactly."
        )


def _trained_on(data: Features, seed: int, progress: bool) -> VddibScores:
    from taskcomm_jax.learning import Recipe, train_vddib

    # The analogue methods see every training sample, so VDDIB does too.
    return train_vddib(data, Recipe(validation=0, seed=seed % 2**31), progress=progress)


def _has_slots(channel: Any, link: Link) -> bool:
    source = ChannelSource(checked_channel(channel, link, None), link, 0, Tracer())
    return len(source.example.shape) == 3


def _analogue_row(point: dict[Any, Any], seconds: float) -> Row:
    return Row(
        scheme=point["method"], source="features", power_dbm=point["power_dbm"],
        slots=point["slots"], bits=None,
        latency_s=seconds, latency_low_s=seconds, latency_high_s=seconds, latency_median_s=seconds,
        error_rate=1 - point["accuracy"], error_rate_low=1 - point["accuracy_high"],
        error_rate_high=1 - point["accuracy_low"], draws=point["draws"], failed=point["failed"],
    )  # fmt: skip


def _digital_rows(
    seconds_per_bit: Float[np.ndarray, "schemes draws"],
    groups: np.ndarray | None,
    power_dbm: float,
    vddib: VddibScores,
) -> Iterator[Row]:
    """Latency grows in proportion to the bits, and the error rate depends on them alone."""
    groups = None if groups is None else np.resize(groups, seconds_per_bit.shape[1])
    for scheme, seconds in zip(_DIGITAL, seconds_per_bit, strict=True):
        if failed := int(np.count_nonzero(~np.isfinite(seconds))):
            warn(
                f"{scheme} at {power_dbm:g} dBm: in {failed} of {len(seconds)} draws a device has "
                f"no capacity, so the mean latency is infinite."
            )
        mean, low, high = (math.inf,) * 3 if failed else mean_and_interval(seconds, groups)
        median = float(np.median(np.where(np.isnan(seconds), np.inf, seconds)))
        for bits, accuracy in sorted(vddib.accuracy.items()):
            yield Row(
                scheme=scheme, source=vddib.source, power_dbm=power_dbm, slots=None, bits=bits,
                latency_s=bits * mean, latency_low_s=bits * max(low, 0),
                latency_high_s=bits * high, latency_median_s=bits * median,
                error_rate=1 - accuracy, error_rate_low=1 - accuracy, error_rate_high=1 - accuracy,
                draws=len(seconds), failed=failed,
            )  # fmt: skip


def uses_per_bit(
    link: Link, channel: Any, draws: int, seed: int
) -> Float[np.ndarray, "schemes draws"]:
    """Latency × bandwidth at one bit a device, on the channels that a sweep draws."""
    channel = checked_channel(channel, link, None)
    link = link.replace(power_dbm=np.broadcast_to(link.power_dbm, len(link.tx)))
    source, size = ChannelSource(channel, link, seed, Tracer()), _BLOCK * jax.device_count()
    placed = replicate(link)
    launched = (_latencies(placed, source.true_channels(i)) for i in index_blocks(0, draws, size))
    return np.concatenate(list(gather(launched)), dtype=float)[:draws].T


@sharded
def _latencies(link: Link, channels: Array) -> Float[Array, "draws schemes"]:
    def one(channel: Array) -> Array:
        return jax.numpy.stack([latency(1, link, channel, 1.0) for latency in _DIGITAL.values()])

    return jax.vmap(one)(channels)
