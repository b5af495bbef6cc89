"""Each tuned kernel against its plain formula."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import gaussian

from taskcomm_jax.numerics import bhattacharyya, linalg
from taskcomm_jax.numerics.ball import ball_minimiser
from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.numerics.inversion import invert_in_blocks
from taskcomm_jax.numerics.jacobi import refine_eigenvectors
from taskcomm_jax.numerics.split import SplitComplex

seeds = st.integers(0, 2**16)


def semidefinite(rng, count, size, rank, real=False):
    roots = gaussian(rng, count, size, rank, real=real)
    return roots @ plain.adjoint(roots)


def to_lanes(matrices):
    return SplitComplex.of(jnp.asarray(np.moveaxis(matrices, 0, -1)))


def from_lanes(split):
    return np.moveaxis(np.asarray(split.real) + 1j * np.asarray(split.imag), -1, 0)


@pytest.mark.parametrize("real", [True, False])
def test_inverses_and_log_determinants_under_nested_vmaps(real):
    matrices = semidefinite(np.random.default_rng(0), 2 * 70 * 3, 5, 9, real)
    nested = jit(jax.vmap(jax.vmap(linalg.inverse_and_logdet)))
    inverses, logdets = nested(matrices.reshape(2, 70, 3, 5, 5))
    np.testing.assert_allclose(inverses.reshape(-1, 5, 5), np.linalg.inv(matrices), atol=1e-4)
    np.testing.assert_allclose(logdets.ravel(), np.linalg.slogdet(matrices)[1], atol=1e-4)


def test_a_tiny_log_determinant_keeps_its_digits_and_an_indefinite_one_is_not_finite():
    matrix = semidefinite(np.random.default_rng(0), 1, 4, 4)[0]
    logdet = jit(lambda m: linalg.inverse_and_logdet(m, plus_identity=True)[1])
    assert logdet(1e-9 * matrix) == pytest.approx(1e-9 * np.trace(matrix).real, rel=1e-5)
    assert not np.isfinite(logdet(-matrix))


# Each remainder of the loop's four pivots, and an odd and an even number of passes.
@pytest.mark.parametrize(
    ("size", "real", "plus_identity", "hot", "backend"),
    [
        (16, True, True, False, "cpu"),
        (17, False, True, False, "cpu"),
        (18, False, False, False, "cpu"),
        (19, True, False, False, "cpu"),
        (13, False, False, True, "cpu"),
        (4, True, True, True, "cpu"),
        (8, True, True, False, "gpu"),
        (10, False, False, False, "gpu"),
    ],
)
def test_the_blocked_kernel_inverts(size, real, plus_identity, hot, backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    rank = max(30, 3 * size)
    matrices = semidefinite(np.random.default_rng(0), 8 * 32, size, rank, real).reshape(
        8, 32, size, size
    )

    def packed(matrices):
        return np.moveaxis(matrices.real + matrices.imag, 1, -1)

    options = {"hermitian": not real, "plus_identity": plus_identity, "hot": hot}
    kernel = jax.jit(functools.partial(invert_in_blocks, **options))
    inverses, logdets = kernel(packed(matrices - plus_identity * np.eye(size)))
    np.testing.assert_allclose(inverses, packed(np.linalg.inv(matrices)), atol=1e-6)
    np.testing.assert_allclose(logdets, np.linalg.slogdet(matrices)[1], rtol=1e-6)


_compressed = jit(linalg.compressed)


@given(seeds, st.integers(0, 4), st.floats(-12, 12))
def test_compression_keeps_the_gram_matrix_at_any_rank_and_scale(seed, rank, exponent):
    rng = np.random.default_rng(seed)
    tall = gaussian(rng, 9, rank) @ gaussian(rng, rank, 4)
    short = plain.wide(_compressed(10**exponent * tall)) / 10**exponent
    gram = plain.adjoint(tall) @ tall
    assert short.shape == (4, 4)
    np.testing.assert_allclose(plain.adjoint(short) @ short, gram, atol=2e-5 * abs(gram).max())


_ball = jit(ball_minimiser)


@given(seeds, st.integers(1, 8), st.floats(-3, 3), st.floats(-8, 8))
def test_the_bisection_finds_the_least_value_in_the_ball(seed, rank, pull, exponent):
    rng = np.random.default_rng(seed)
    matrices = semidefinite(rng, 4, 6, rank)
    targets = 10**pull * matrices @ gaussian(rng, 4, 6, 1)
    found = from_lanes(_ball(*(to_lanes(10**exponent * x) for x in (matrices, targets))))
    for matrix, target, point in zip(matrices, targets[..., 0], found[..., 0], strict=True):
        best = plain.ball(matrix, target)
        ours, least = (np.vdot(x, matrix @ x - 2 * target).real for x in (point, best))
        assert np.linalg.norm(point) <= 1 + 1e-5
        assert ours == pytest.approx(least, rel=1e-4)


def test_jacobi_rotations_diagonalise():
    matrices = semidefinite(np.random.default_rng(0), 5, 6, 4)
    matrices[0] = np.eye(6)
    refine = jit(functools.partial(refine_eigenvectors, cycles=6))
    values, vectors = refine(to_lanes(matrices), to_lanes(np.tile(np.eye(6), (5, 1, 1))))
    values, vectors = np.asarray(values).T, from_lanes(vectors)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), atol=1e-4)
    rebuilt = vectors * values[:, None] @ plain.adjoint(vectors)
    np.testing.assert_allclose(rebuilt, matrices, atol=1e-4)


@pytest.mark.parametrize("count", [1, 2, 13])
def test_bhattacharyya_distances_of_all_pairs(count):
    rng = np.random.default_rng(count)
    means, spreads = rng.normal(size=(count, 3)), semidefinite(rng, count, 3, 2, real=True)
    expected = plain.bhattacharyya(means, np.eye(3) + spreads)
    np.testing.assert_allclose(jit(bhattacharyya.distances)(means, spreads), expected, atol=1e-5)
