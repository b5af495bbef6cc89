"""A block of a sweep lowers for accelerators. Nothing here runs on one."""

import functools

import jax
import numpy as np
import pytest
from lowering import assert_fit_for_accelerators
from sweep_cases import DATA, LINK

from taskcomm_jax import precoders
from taskcomm_jax.channels import cdl, rician
from taskcomm_jax.channels.estimation import fit_prior
from taskcomm_jax.receivers import map_classifier
from taskcomm_jax.runtime.callables import Trace, by_name
from taskcomm_jax.simulation import pipeline
from taskcomm_jax.system.stats import fit_stats


def traced_steps():
    # No other test has five antennas, so none meets a trace made for another platform.
    stats = fit_stats(DATA.train_features, DATA.train_labels, DATA.dims)
    system = pipeline.System(np.uint32(0), stats, LINK.replace(rx=5))
    indices, error = np.arange(512, dtype=np.uint32), np.float32(0.1)
    channels, matrices = np.zeros((512, 5, 4), np.complex64), np.zeros((512, 4, 4), np.complex64)
    test = pipeline.in_pieces(DATA.test_features, DATA.test_labels, np.eye(8))
    receiving = (system, by_name(map_classifier), test, pipeline.Rules(True, True, 500))
    model = Trace(rician, jax.random.key(0), system.link).function
    rays = Trace(
        functools.partial(cdl, moved_wavelengths=1), jax.random.key(0), system.link
    ).function
    prior, errors = fit_prior(system.link, channels, [channels]), np.zeros((512, 2), np.float32)
    estimating = indices, indices, channels
    return [
        pipeline.draw_channels.trace((system.seed, system.link, model), indices),
        pipeline.draw_channels.trace((system.seed, system.link, rays), indices),
        pipeline.estimate_channels.trace((system.seed, system.link, error, None), estimating),
        pipeline.estimate_channels.trace((system.seed, system.link, error, prior), estimating),
        pipeline.solve.trace((system, by_name(precoders.mcr2)), (indices, channels, {})),
        pipeline.rate.trace(system, (matrices, channels, errors)),
        pipeline.score.trace(receiving, (indices, matrices, channels, channels, errors)),
    ]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_every_step_lowers_in_32_bits_at_full_precision_with_no_callback(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu" if platform == "cuda" else platform)
    text = "".join(step.lower(lowering_platforms=(platform,)).as_text() for step in traced_steps())
    assert_fit_for_accelerators(text)
