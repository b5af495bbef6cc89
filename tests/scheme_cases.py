"""What the tests of the digital, over-the-air and neural schemes share."""

from typing import NamedTuple

import jax
import numpy as np
import plain
from scipy.stats import multivariate_normal
from sweep_cases import DATA, LINK

from taskcomm_jax.channels import rician
from taskcomm_jax.runtime.program_cache import caching
from taskcomm_jax.schemes.named import as_method
from taskcomm_jax.simulation.channel_source import Csi
from taskcomm_jax.simulation.prepared_features import PreparedFeatures
from taskcomm_jax.simulation.training_draws import TrainingDraws

FAMILIES = ("digital-vote", "digital-features", "aircomp", "aircomp-vote", "jscc")
KEY = jax.random.key(0)
# Enough for the three classes of `sweep_cases`.
FEW_STEPS = 60


class Priors(NamedTuple):
    """All that a hand-built link reads of the statistics."""

    priors: np.ndarray


def briefly(name):
    """The `vary` that keeps this method's training short."""
    return {"training_steps": FEW_STEPS} if name == "jscc" else {}


def stats_of(data=DATA, link=LINK):
    return PreparedFeatures(data, link.real).stats


def draws_for(link=LINK, channel=rician, **csi):
    return TrainingDraws(link, channel, 0, Csi(**csi))


def fitted(name, data=DATA, link=LINK, **options):
    """The scheme that this method's fit returns."""
    # A sweep gives each device a power of its own, and this should share its compiled programs.
    link = link.replace(power_dbm=np.broadcast_to(link.power_dbm, len(link.tx)))
    arguments = KEY, data, stats_of(data, link), link, draws_for(link)
    with caching(True):
        return as_method(name).fit(*arguments, **briefly(name) | options)


def scaled_blocks(channel, link):
    """Each device's channel, (slots, rx, tx), in units in which the noise and its budget are 1."""
    by_slot = plain.wide(channel).reshape(-1, link.rx, sum(link.tx))
    snrs = np.broadcast_to(plain.watts(link.power_dbm), len(link.tx)) / plain.watts(link.noise_dbm)
    pairs = zip(plain.slices(link.tx), snrs, strict=True)
    return [by_slot[..., own] * snr**0.5 for own, snr in pairs]


def own_log_posteriors(train, labels, test, loading):
    """One device's Gaussian classifier, up to a constant for each sample: (samples, classes)."""
    scores = []
    for members in (train[labels == label] for label in range(labels.max() + 1)):
        spread = np.cov(members.T, bias=True) + loading * np.diag(train.var(0))
        law = multivariate_normal(members.mean(0), spread)
        scores.append(law.logpdf(test) + np.log(len(members)))
    return np.transpose(scores)
