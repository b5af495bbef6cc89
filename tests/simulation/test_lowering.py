"""A block of a sweep lowers for accelerators. Nothing here runs on one."""

import functools

import jax
import numpy as np
import pytest
from impaired import EVERYTHING
from lowering import assert_fit_for_accelerators
from sweep_cases import DATA, LINK, TWIN

from taskcomm_jax import precoders
from taskcomm_jax.channels import cdl, rician
from taskcomm_jax.channels.estimation import fit_prior
from taskcomm_jax.channels.shared import Channels
from taskcomm_jax.numerics.compile import Choice
from taskcomm_jax.receivers.map import map_scores
from taskcomm_jax.receivers.robust import robust_scores
from taskcomm_jax.runtime.callables import Trace, by_name
from taskcomm_jax.simulation import common_shape, designer, pipeline
from taskcomm_jax.simulation.channel_programs import (
    draw_channels,
    draw_interferers,
    estimate_channels,
    impair_channels,
)
from taskcomm_jax.simulation.keys import System
from taskcomm_jax.simulation.metrics import METRICS
from taskcomm_jax.simulation.prepared_features import PreparedFeatures
from taskcomm_jax.simulation.tracing import Tracer, probe_of


def traced_steps():
    # No other test has five antennas, so none meets a trace made for another platform.
    features, link = PreparedFeatures(DATA, real=False), LINK.replace(rx=5, power_dbm=(0, 0))
    system = System(np.uint32(0), features.stats, link)
    indices, error = np.arange(512, dtype=np.uint32), np.float32(0.1)
    channels, matrices = np.zeros((512, 5, 4), np.complex64), np.zeros((512, 4, 4), np.complex64)
    model = Trace(rician, jax.random.key(0), link).function
    rays = Trace(functools.partial(cdl, moved_wavelengths=1), jax.random.key(0), link).function
    prior, errors = fit_prior(link, channels, [channels]), np.zeros((512, 2), np.float32)
    estimating = indices, indices, channels, channels, None, None
    known = Channels(channels, channels, channels, errors, errors[:, 0])
    status, basis = indices.astype(np.int32), np.zeros((512, 1, 5, 128), np.complex64)
    found = precoders.Solution(matrices, errors[:, 0], status, status)

    metrics = {}
    for metric in filter(lambda metric: metric.function, METRICS.values()):
        metrics.setdefault(metric.reads, []).append(by_name(metric.function))
    receiver = {"receiver": by_name(map_scores)}
    flags = True, True, True, np.uint32(9), 500
    linear = pipeline.Scoring(
        system, features.test_set, receiver, {}, Choice(False), metrics, *flags
    )
    sizes = {"dims": DATA.dims, "classes": 3, "channel": (5, 4), "samples": 64}
    stages = {}
    for role in ("design", "encode", "decode"):
        more = {} if role == "design" else {"design_keywords": {}}
        probe = probe_of(role, {}, link, **sizes, **more)
        stages[role] = Tracer().argument(getattr(TWIN, role), probe, TWIN.design)
    cheap, interferers = link.replace(**EVERYTHING), channels[:, :, 0]
    impaired = linear._replace(
        system=system._replace(link=cheap),
        functions={"receiver": by_name(robust_scores)},
        whitens=Choice(True),
    )
    heard = known._replace(interferer=interferers, known_interferer=interferers)
    return [
        draw_channels.trace((system.seed, link, model), indices),
        draw_channels.trace((system.seed, link, rays), indices),
        estimate_channels.trace((system.seed, link, error, None), estimating),
        estimate_channels.trace((system.seed, link, error, prior), estimating),
        designer.solve.trace((system, by_name(precoders.mcr2)), (indices, channels, {})),
        designer.judge.trace((system, designer._Checks(True, True)), (found, channels, errors)),
        common_shape.project_rows.trace(link.replace(rx=4), (channels, channels)),
        pipeline.score.trace(linear, pipeline.Draw(indices, known, matrices, status)),
        pipeline.score.trace(linear, pipeline.Draw(indices, known, matrices, status, basis)),
        pipeline.score.trace(linear._replace(functions=stages), pipeline.Draw(indices, known)),
        impair_channels.trace((system.seed, cheap), (indices, channels)),
        draw_interferers.trace((system.seed, cheap, np.float32(8)), indices),
        estimate_channels.trace((system.seed, cheap, error, prior), (*estimating[:5], interferers)),
        designer.robust_channels.trace(cheap, (channels, interferers)),
        designer.feed_back.trace((features.stats, cheap), matrices),
        pipeline.score.trace(impaired, pipeline.Draw(indices, heard, matrices, status)),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_every_step_lowers_in_32_bits_at_full_precision_with_no_callback(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu" if platform == "cuda" else platform)
    text = "".join(step.lower(lowering_platforms=(platform,)).as_text() for step in traced_steps())
    assert_fit_for_accelerators(text)
