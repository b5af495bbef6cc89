"""The preconditioner of the tuned kernels, against its plain formula."""

import jax
import numpy as np
import plain
import pytest
import scipy.linalg
from systems import mixture, one_draw

import taskcomm_jax as tc
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.preconditioner import metric_of, precondition
from taskcomm_jax.precoders.machinery.whitening import symbol_whitener


@pytest.mark.parametrize("dims", [(4, 2), (40, 6)], ids=["summed", "as a product"])
@pytest.mark.parametrize("lanes", [1, 2], ids=["shared", "in each lane"])
def test_it_divides_each_block_by_its_spread_within_classes(dims, lanes):
    stats, link = tc.fit_stats(*mixture(dims, 3), dims), tc.Link(tx=(2, 3), rx=3, slots=2)
    stats, layout = jax.device_get(stats), PrecoderLayout.of(stats, link)
    gradient, white = one_draw(stats, link)[0], symbol_whitener(stats)
    metric = np.stack([metric_of(white, stats, widely=False)] * lanes, axis=-1)

    @jax.jit
    def preconditioned(gradient):
        points = jax.numpy.stack([layout.flatten(gradient)] * 2, axis=-1)
        return layout.matrix(precondition(metric, points)[..., 1])

    within = white @ np.tensordot(stats.priors, stats.class_covariances, 1) @ white.conj().T
    within = np.eye(len(white)) + 6 * within
    own = scipy.linalg.block_diag(*(within[x, x] for _, x in plain.blocks(stats, link)))
    expected = 4 * gradient @ np.linalg.inv(own)
    np.testing.assert_allclose(preconditioned(gradient), expected, atol=1e-6)
