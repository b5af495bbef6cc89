"""Seeded Gaussian mixtures, for tests and benchmarks that need no outside data."""

import jax
import numpy as np
import scipy.linalg

import taskcomm_jax as tc


def mixture(dims, classes, samples=600, seed=0):
    """Features like an MCR² encoder's: each class near a subspace of its own, off the origin."""
    rng = np.random.default_rng(seed)
    size = sum(dims)
    labels = np.arange(samples) % classes
    labels[-samples // 10 :] = 0
    means = rng.normal(size=(classes, size))
    bases = rng.normal(size=(classes, size, 2))
    features = means[labels] + 0.5 * np.einsum(
        "mdr,mr->md", bases[labels], rng.normal(size=(samples, 2))
    )
    features += 0.2 * rng.normal(size=features.shape)
    return features / np.sqrt((features**2).sum(1).mean()), labels


def mixture_data(dims, classes, train=3991, test=908):
    """By default, as many training and test samples as the paper's ModelNet10 features have."""
    features, labels = mixture(dims, classes, train + test)
    return tc.Features(features[test:], labels[test:], features[:test], labels[:test], dims)


def draws(link, count, seed=0):
    """Keys for the solvers, and Rician channels. The first draws do not depend on `count`."""
    keys = jax.random.split(jax.random.key(seed), (count, 2))
    return keys[:, 0], jax.vmap(tc.channels.rician, (0, None))(keys[:, 1], link)


def small(real=False, **changes):
    """Two devices that differ in antennas, feature size and power: statistics and a link."""
    link = tc.Link(tx=(2, 3), rx=3, power_dbm=(-4.0, -1.0), real=real).replace(**changes)
    return tc.fit_stats(*mixture((4, 2), 3), (4, 2), real=real), link


def gaussian(rng, *shape, real=False):
    return rng.normal(size=shape) if real else rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def one_draw(stats, link, seed=0, conjugate=False):
    """A block-diagonal precoder of about the right power, and a channel for each slot."""
    rng = np.random.default_rng(seed)
    sizes = list(zip(link.tx, stats.widths, strict=True))

    def block_diagonal():
        blocks = [gaussian(rng, link.slots * n, width, real=link.real) for n, width in sizes]
        return scipy.linalg.block_diag(*blocks) / 100

    precoder = np.hstack([block_diagonal() for _ in range(1 + conjugate)])
    return precoder, gaussian(rng, link.slots, link.rx, sum(link.tx), real=link.real) / 2
