"""`train_scheme`: a Flax transmitter and receiver, trained through the link."""

import contextlib
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from taskcomm_jax.channels import recorded, rician
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.own import Impairment
from taskcomm_jax.io.schemes import scheme_folder, write_scheme
from taskcomm_jax.learning.snapshots import snapshots_in
from taskcomm_jax.numerics.compile import anew
from taskcomm_jax.runtime.program_cache import caching
from taskcomm_jax.schemes.jscc import STREAMS, given_or_default_networks
from taskcomm_jax.schemes.machinery.neural_training import NeuralConfig, identity, train_networks
from taskcomm_jax.schemes.trained import TrainedScheme
from taskcomm_jax.simulation.blocks import check_sizes
from taskcomm_jax.simulation.prepared_features import PreparedFeatures
from taskcomm_jax.simulation.setups import link_for_channel
from taskcomm_jax.simulation.training_draws import TrainingDraws, at_0_dbm
from taskcomm_jax.study.adapt_config import AdaptConfig
from taskcomm_jax.system.link import Link

_DEFAULTS = NeuralConfig()
# What `AdaptConfig` records, but a neural link does not have.
_OF_ADAPTERS = ("method", "dims", "loading")


def train_scheme(
    data: Features,
    link: Link,
    transmitters: nnx.Module | Sequence[nnx.Module] | None = None,
    receiver: nnx.Module | None = None,
    *,
    streams: int | None = STREAMS,
    channel: Any = rician,
    power_dbm: float | Sequence[float] | None = None,
    csi_error: float = 0.0,
    pilots: int = 0,
    age_s: float = 0.0,
    speed_mps: float | None = None,
    carrier_hz: float | None = None,
    impairment: Impairment | None = None,
    steps: int = _DEFAULTS.steps,
    learning_rate: float = _DEFAULTS.learning_rate,
    jitter: float = _DEFAULTS.jitter,
    validation: float = _DEFAULTS.validation,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    cache: bool = True,
    progress: bool = True,
) -> TrainedScheme:
    """Train a network on each device and one at the server, through the channel and the radios.

    The networks are Flax NNX modules, and yours are left as they are. Their inputs are in single
    precision, and in units in which the noise and each budget are 1. The weights that are kept are
    those with the best validation accuracy. The test set is not read.

    Args:
        data: the features.
        link: the antennas, slots, noise and impairments. Of its powers, only the devices' offsets
            count.
        transmitters: a module for each device, or one that all share. It is called with the
            device's standardised features, (samples, D_k), and its own channel, (slots, rx, n). It
            returns its symbols, (samples, slots, n), or a row of 2·slots·n real numbers for each
            sample, real parts first. They are scaled to radiate just the budget, on average over
            the samples of a draw. By default, the networks are those of `jscc`.
        receiver: it is called with the received signal, (samples, slots, rx), and the channel of
            all the devices' symbols, (slots, rx, Σn). It returns logits, (samples, classes).
        streams: n, the symbols in a slot, but at most the antennas at either end. They are sent on
            beams that arrive in phase with those of the other devices, and the networks see the
            channel through those. If the link's phase errors exceed 48°, the beams are each
            device's own eigenmodes. With None there are no beams, and n is the device's antennas.
        channel: a model `f(key, link)`, or a stack of channels. Sweep on other channels than a
            stack that it was trained on.
        power_dbm: the range of budgets to serve, as its two ends in dBm; or one power. By default,
            the range in which the energy that arrives for one sample is 3 to 33 dB above the noise.
        csi_error: the relative error variance of the channel estimate that both ends work from.
        pilots: in place of `csi_error`: the server estimates the channel from this many pilots.
        age_s: the devices' beams and channels are those of so many seconds ago.
        speed_mps: how fast the devices move, in metres a second. `age_s` needs it.
        carrier_hz: the carrier frequency, which sets how fast the channel ages; by default 3.5e9.
        impairment: a fault of your own, to train through as well.
        steps: those of AdamW. Each sends 64 samples through each of 16 channels.
        learning_rate: the peak of its schedule.
        jitter: the standard deviation of noise on the standardised features, in training.
        validation: the share of each training class that is held out.
        seed: decides the split, the channels and the noise, and the first weights of `jscc`.
        out: a folder for scheme.json and weights/, which `load_scheme` reads. After a kill, the
            same call goes on from the snapshot there.
        cache: whether to keep compiled programs on disk, for the next process.
        progress: whether to show a progress bar.

    Returns:
        A `TrainedScheme`, which `sweep` takes as a method.
    """
    if not isinstance(data, Features):
        raise InputError(f"data must be Features, not {type(data).__name__}.")
    # Adapters train through the same link, so their checks of its settings serve here too.
    checked = AdaptConfig(
        link, channel, power_dbm=0.0 if power_dbm is None else power_dbm, steps=steps,
        learning_rate=learning_rate, jitter=jitter, validation=validation, seed=seed,
        csi_error=csi_error, pilots=pilots, age_s=age_s, speed_mps=speed_mps,
        carrier_hz=carrier_hz, impairment=impairment, robust_precoding=False, robust_receiver=False,
    )  # fmt: skip
    check_sizes(data.dims, data.classes, link)
    ends = (None, None) if power_dbm is None else checked.power_dbm
    config = NeuralConfig(ends, steps, learning_rate, jitter, validation, seed)
    sizes = data.dims, data.classes, link
    networks = given_or_default_networks(transmitters, receiver, streams, *sizes, seed)
    is_ours = transmitters is None
    settings = {name: x for name, x in checked.settings().items() if name not in _OF_ADAPTERS}
    settings |= {"power_dbm": list(ends), "streams": networks.streams, "features": data.name}
    settings["networks"] = "jscc" if is_ours else "own"

    with caching(cache), contextlib.ExitStack() as until_saved:
        channel, csi = checked.channel_and_csi()
        if not callable(channel):
            loudest = link if ends[1] is None else link.replace(power_dbm=ends[1])
            recorded.warn_if_unsuited(channel, [loudest])
        draws = TrainingDraws(
            at_0_dbm(link_for_channel(link, channel)), channel, seed, csi, impairment
        )
        features = PreparedFeatures(data, link.real)
        until_saved.enter_context(features.precision())
        # A user's networks may read values that have changed since JAX last traced them.
        until_saved.enter_context(anew(None if is_ours else object()))
        # This also tries the networks, before any folder is made.
        facts = identity(networks, data, link), draws.channel_identity()
        folder = resume_folder = None
        if out is not None:
            folder = until_saved.enter_context(scheme_folder(Path(out)).locked())
            name = _run_name(data, facts, draws.fault_identity(data.dims), settings)
            resume_folder = until_saved.enter_context(snapshots_in(folder.path)).for_run(name)
        trained = train_networks(
            networks, data, jax.device_get(features.stats), draws, config, is_ours=is_ours,
            resume_folder=resume_folder, title="Training" if progress else None,
        )  # fmt: skip
        if folder is not None:
            with folder.writing() as new:
                write_scheme(new, trained, link, data.classes, settings)
    return trained.scheme(settings)


def _run_name(data: Features, *facts: Any) -> str:
    """A name for the snapshots that only the same samples, networks and settings can have."""
    digest = hashlib.sha256(repr((data.dims, facts)).encode())
    for array in (data.train_features, data.train_labels, data.train_groups):
        digest.update(np.asarray(array if array is not None else ()).tobytes())
    return digest.hexdigest()[:16]
