"""The kernel that `mcr2` iterates, against ΔR and its finite differences."""

import jax
import numpy as np
import plain
import pytest
from systems import one_draw, small

from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.objectives.coding_rate import signed_weights
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.rate_kernel import evaluate, rate_problem
from taskcomm_jax.precoders.machinery.whitening import (
    precoder_of,
    symbol_whitener,
    unit_channel,
    whitened,
)
from taskcomm_jax.system.realform import symbol_covariances


def test_it_gives_delta_r_and_its_gradient_for_unequal_devices(x64):
    stats, link = small(slots=2)
    layout = PrecoderLayout.of(stats, link)
    (matrix, channel), (change, _) = one_draw(stats, link), one_draw(stats, link, seed=1)

    @jit
    def kernel(matrix, change):
        white = symbol_whitener(stats)
        covariances = whitened(white, symbol_covariances(stats, len(white)), stats.widths)
        unit = unit_channel(stats, link, channel, link.noise, compress=False)
        problem = rate_problem(layout, unit, covariances, signed_weights(stats.priors))
        lane = jax.tree.map(lambda x: x[..., None], (problem, layout.flatten(matrix)))
        value, gradient = evaluate(layout, *lane)
        slope = (gradient[..., 0] * layout.flatten(change)).sum()
        return value[0], slope, precoder_of(matrix, white, link), precoder_of(change, white, link)

    value, slope, precoder, step = map(np.asarray, kernel(20 * matrix, 20 * change))
    down, at, up = (
        plain.delta_r(precoder + h * step, stats, link, channel) for h in (-1e-5, 0, 1e-5)
    )
    assert value == pytest.approx(at, rel=1e-4)
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-3)
