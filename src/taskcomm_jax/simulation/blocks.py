"""How large a block of draws is, and the sizes that are too large for any."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np

from taskcomm_jax.channels.recorded import MOST_ANTENNAS
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.batching import pool_size
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import host_memory
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats

# A solver refills finished lanes from its block, so it wants a large one. Many cores take less
# each, or a sweep of a thousand draws would leave most of them idle.
_CPU_DRAWS_IN_ALL, _CPU_DRAWS_A_CORE = 1024, (64, 512)
# Beyond this, a sweep of the usual thousand draws would be mostly padding.
_MOST_DRAWS_AN_ACCELERATOR = 2048
_FEWEST_DRAWS_A_CORE = 8
# A draw's work grows about as classes × D². Up to this much, a core takes its most draws.
_LIGHT_WORK = 8 * 48**2
_LARGEST_BLOCK = 2**16
_CPU_DRAWS_AT_ONCE = 16
# One draw's received signal, for a piece of the test set, then takes half a gigabyte.
_MOST_ANTENNA_SLOTS = 2**16
_MOST_CHANNEL_ENTRIES = 2**24
# The peak for each entry of the class covariances, of which several copies are made on the way.
_BYTES_A_STATISTIC = 40


def block_size(
    stats: Stats, block: int | None = None, link: Link | None = None, samples: int = 0
) -> int:
    """The draws in one block over all JAX devices, given those for each, or else a default.

    The default depends on the size of the problem and not on the number of draws, so that more
    draws compile nothing. For large problems it shrinks: on a CPU to keep a block short, and on an
    accelerator to fit its memory.
    """
    itemsize = stats.covariance.dtype.itemsize
    # A block holds its channels, their estimates and its precoders.
    entries = link.slots * sum(link.tx) * (2 * link.rx + sum(stats.dims)) if link else 1
    if block is not None:
        block = check_count("block", block, _LARGEST_BLOCK)
        needed = block * jax.local_device_count() * (entries * itemsize + samples)
        _check_memory(needed, f"Blocks of {block:,} draws", "Lower `block`.")
    else:
        work = len(stats.priors) * sum(stats.dims) ** 2
        if jax.default_backend() == "cpu":
            share = _CPU_DRAWS_IN_ALL >> (jax.device_count() - 1).bit_length()
            block = int(np.clip(share, *_CPU_DRAWS_A_CORE))
            while work > _LIGHT_WORK and block > _FEWEST_DRAWS_A_CORE:
                work, block = work // 2, block // 2
        else:
            block = min(_MOST_DRAWS_AN_ACCELERATOR, pool_size(work * itemsize))
        if link is not None:
            block = min(block, pool_size(entries * itemsize))
        if samples:  # It also returns a decision for each test sample, in a byte or two.
            block = min(block, pool_size(2 * samples))
    return block * jax.device_count()


def draws_at_once(stats: Stats, link: Link, samples: int = 0, held: int = 0) -> int:
    """Few enough draws that their working arrays stay small, and enough to fill a vector.

    A draw works on `samples` at a time, and may hold an array of `held` entries besides.
    """
    classes, dim = len(stats.priors), sum(stats.dims)
    entries = dim * (classes * dim + min(dim // 2, 2 * classes) * samples)
    received = 2 * link.slots * link.rx * (dim + samples)
    fitting = pool_size(max(entries, 4 * received, held) * stats.priors.dtype.itemsize)
    return min(fitting, _CPU_DRAWS_AT_ONCE) if jax.default_backend() == "cpu" else fitting


def check_link(stats: Stats, link: Link, precoder: Callable[..., Any] | None = None) -> None:
    """Refuse a link that does not fit the features, or that is too large for the precoder."""
    check_sizes(stats.dims, len(stats.priors), link)
    if (declared := declaration_of(precoder)) and declared.check_size:
        declared.check_size(stats, link)


def check_sizes(dims: Sequence[int], classes: int, link: Link) -> None:
    """Refuse what could not fit in memory. It reads only sizes, so it comes before any array."""
    if len(dims) != len(link.tx):
        raise InputError(
            f"The features come from {len(dims)} devices, but tx lists {len(link.tx)}."
        )
    check_antennas(link)
    _check_memory(
        _BYTES_A_STATISTIC * classes * (sum(dims) ** 2 + classes),
        f"The statistics of {classes:,} classes of {sum(dims):,} features",
        "Keep fewer features a device, as the axis feature_size does, or fewer classes.",
    )


def check_antennas(link: Link) -> None:
    """Refuse a link whose channels are too large for any block."""
    for name, antennas in (("rx", link.rx), ("the sum of tx", sum(link.tx))):
        if link.slots * antennas > _MOST_ANTENNA_SLOTS:
            raise InputError(
                f"slots times {name} may be at most {_MOST_ANTENNA_SLOTS:,}, "
                f"not {link.slots * antennas:,}."
            )
    if (entries := link.slots * link.rx * sum(link.tx)) > _MOST_CHANNEL_ENTRIES:
        raise InputError(
            f"A channel may have at most {_MOST_CHANNEL_ENTRIES:,} entries, but slots times rx "
            f"times the sum of tx is {entries:,}."
        )
    for side, antennas in (("`rx` is", link.rx), ("`tx` adds up to", sum(link.tx))):
        if antennas > MOST_ANTENNAS:
            raise InputError(
                f"{side} {antennas:,} antennas, past the limit of {MOST_ANTENNAS:,} a side."
            )


def _check_memory(needed: int, what: str, advice: str) -> None:
    if needed > (installed := host_memory()):
        raise InputError(
            f"{what} need about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{installed / 1e9:,.0f} GB. {advice}"
        )


def check_count(name: str, value: Any, most: int) -> int:
    """A whole number from 1 to `most`, or a refusal."""
    if not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}.")
    return int(value)
