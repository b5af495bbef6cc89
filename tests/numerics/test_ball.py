"""The ball's minimiser from a guess, against an eigendecomposition in NumPy."""

import jax.numpy as jnp
import numpy as np
import plain
import pytest
from systems import gaussian

from taskcomm_jax.numerics.ball import ball_minimiser
from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.numerics.split import SplitComplex

COUNT, SIZE = 96, 4
solve = jit(ball_minimiser)


@pytest.mark.parametrize("guess", ["zero", "random", "right"])
@pytest.mark.parametrize("rank", [1, 3, 6])
def test_any_guess_leads_to_the_least_value(rank, guess):
    rng = np.random.default_rng(rank)
    factors = gaussian(rng, COUNT, SIZE, rank) * 10 ** rng.uniform(-1, 1, (COUNT, 1, rank))
    matrices = factors @ plain.adjoint(factors)
    pulls, scales = 10 ** rng.uniform([[-3], [-8]], [[3], [8]], (2, COUNT))[:, :, None, None]
    targets = pulls * matrices @ gaussian(rng, COUNT, SIZE, 1)
    best = np.array([plain.ball(m, t[:, 0]) for m, t in zip(matrices, targets, strict=True)])[
        ..., None
    ]
    near = {"zero": 0 * best, "random": gaussian(rng, *best.shape), "right": best}[guess]
    given = scales * matrices, scales * targets, near
    found = solve(*(SplitComplex.of(jnp.asarray(np.moveaxis(x, 0, -1))) for x in given))
    points = np.moveaxis(np.asarray(found.real) + 1j * np.asarray(found.imag), -1, 0)
    ours, least = ((x.conj() * (matrices @ x - 2 * targets)).real.sum(1) for x in (points, best))
    assert np.linalg.norm(points, axis=1).max() <= 1 + 1e-5
    np.testing.assert_allclose(ours, least, rtol=1e-4)
