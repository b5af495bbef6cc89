"""The preconditioner of the tuned kernels, against its plain formula."""

import jax
import numpy as np
import plain
import scipy.linalg
from systems import one_draw, small

from taskcomm_jax.precoders.machinery.coordinates import linear
from taskcomm_jax.precoders.machinery.iterative import SolverInputs
from taskcomm_jax.precoders.machinery.preconditioner import metric, precondition
from taskcomm_jax.precoders.machinery.whitening import whiten


def test_it_divides_each_block_by_its_spread_within_classes():
    stats, link = small(slots=2)
    gradient, channel = one_draw(stats, link)

    @jax.jit
    def preconditioned(gradient):
        coordinates = linear(SolverInputs(jax.random.key(0), stats, link, channel, None))
        lane = metric(coordinates, stats, 0.0), coordinates.layout.flatten(gradient)
        direction = precondition(*(x[..., None] for x in lane))[..., 0]
        return coordinates.layout.matrix(direction), whiten(stats, link).covariances[1:]

    direction, covariances = jax.device_get(preconditioned(gradient))
    within = np.eye(3) + 6 * np.tensordot(stats.priors, covariances, 1)
    own = scipy.linalg.block_diag(*(within[x, x] for _, x in plain.blocks(stats, link)))
    np.testing.assert_allclose(direction, 4 * gradient @ np.linalg.inv(own), atol=1e-6)
