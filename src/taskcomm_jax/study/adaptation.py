"""`adapt`: features, or whole encoders, trained through the link."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from taskcomm_jax.channels import rician
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.own import Impairment
from taskcomm_jax.io.study_files import command_run, save_study
from taskcomm_jax.learning.backbones.porting import Weights
from taskcomm_jax.learning.recipe import Recipe
from taskcomm_jax.learning.snapshots import snapshots_in
from taskcomm_jax.learning.views import ViewSet
from taskcomm_jax.runtime.program_cache import caching
from taskcomm_jax.schemes.named import MethodLike
from taskcomm_jax.study.adapt_config import AdaptConfig
from taskcomm_jax.study.adapted import Adaptation, output_folder, save
from taskcomm_jax.study.python_studies import Description
from taskcomm_jax.study.stages import adapt_features, adapt_views
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import AUTO


def adapt(
    data: Features | ViewSet,
    link: Link,
    *,
    channel: Any = rician,
    method: MethodLike = AdaptConfig.method,
    power_dbm: float | Sequence[float] = AdaptConfig.power_dbm,
    csi_error: float = 0.0,
    pilots: int = 0,
    age_s: float = 0.0,
    speed_mps: float | None = None,
    carrier_hz: float | None = None,
    impairment: Impairment | None = None,
    robust_precoding: bool | None = None,
    robust_receiver: bool | None = None,
    dims: int | Sequence[int] | None = None,
    loading: float | str = AUTO,
    steps: int = AdaptConfig.steps,
    learning_rate: float = AdaptConfig.learning_rate,
    jitter: float = AdaptConfig.jitter,
    validation: float = AdaptConfig.validation,
    recipe: Recipe | None = None,
    weights: Weights | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    cache: bool = True,
    progress: bool = True,
) -> Adaptation:
    """Train a small network on each device through the precoder, the channel and the receiver.

    A device sees its own features alone, and no channel. The weights that are kept are those
    with the best validation accuracy; the test set is only encoded. If adapting does not help
    on the validation samples, a warning says so.

    Args:
        data: features. Or views, from `load_views`: then encoders are trained by `recipe`, get
            adapters, and are fine-tuned together with them.
        link: the antennas, slots, noise and impairments, all of which the adapters are trained
            through. Of its powers, only the devices' offsets count.
        channel: a model `f(key, link)`, or a stack of channels, (draws, rx, Σtx) or (draws, slots,
            rx, Σtx).
        method: the precoder, as a name or a function. The receiver is the MAP classifier.
        power_dbm: the range of budgets that the adapters must serve, as its two ends in dBm; or one
            power.
        csi_error: the relative error variance of the channel estimate that the precoder and the
            receiver work from, in [0, 1). The receiver counts the error as noise.
        pilots: in place of `csi_error`: the server estimates the channel from this many orthogonal
            pilots, at each draw's power. With 0 it is given the channel.
        age_s: the precoder is designed on the channel of so many seconds ago.
        speed_mps: how fast the devices move, in metres a second. `age_s` needs it.
        carrier_hz: the carrier frequency, which sets how fast the channel ages; by default 3.5e9.
        impairment: a fault of your own, to train through as well.
        robust_precoding: whether the precoder allows for the impairments and the estimate's error.
            By default it does if the link has any impairment.
        robust_receiver: whether the receiver allows for the impairments, with the same default.
        dims: the even output size: one value, or one a device. By default, the input's.
        loading: the share of each real feature's variance that is added to every class's, or
            "auto", as in `sweep`.
        steps: the steps of AdamW on the adapters.
        learning_rate: the peak of its schedule.
        jitter: the standard deviation of noise on their standardised inputs, in training.
        validation: the share of each training class that is held out. Views use the recipe's.
        recipe: for views, how the encoders are first trained, as in `learning.train_encoders`.
        weights: for views, pretrained tensors for the backbone, from `load_weights`.
        seed: decides the split, the first weights, the channels and the noise.
        out: a folder for features.npz, adaptation.json, checkpoint/ and study.toml. After a kill,
            the same call goes on from the snapshot there.
        cache: whether to keep compiled programs on disk, for the next process.
        progress: whether to show a progress bar.

    Returns:
        An `Adaptation`. Its `features` are the same samples in the same order, ready for `sweep`.
    """
    if not isinstance(data, Features | ViewSet):
        raise InputError(f"data must be Features or a ViewSet, not {type(data).__name__}.")
    if isinstance(data, Features) and (recipe is not None or weights is not None):
        raise InputError("recipe and weights train encoders, so they need views, not features.")
    config = AdaptConfig(
        link, channel, method, power_dbm, dims, loading, steps, learning_rate, jitter, validation,
        seed, csi_error, pilots, age_s, speed_mps, carrier_hz, impairment, robust_precoding,
        robust_receiver,
    )  # fmt: skip
    folder = snapshots = None
    with caching(cache), contextlib.ExitStack() as until_saved:
        if out is not None:
            folder = until_saved.enter_context(output_folder(Path(out)).locked())
            snapshots = until_saved.enter_context(snapshots_in(folder.path))
        if isinstance(data, Features):
            adapted = adapt_features(data, config, snapshots, progress)
        else:
            recipe = recipe or Recipe(seed=seed)
            adapted = adapt_views(data, recipe, weights, config, snapshots, progress)
        if folder is not None:
            save(adapted, folder)
            run = command_run() or Description(folder.path).of_adaptation(data, config)
            save_study(folder.path, run)
    return adapted
