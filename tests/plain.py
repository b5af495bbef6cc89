"""The paper's formulas in float64 NumPy, one draw at a time: slow, obvious twins of the product."""

import itertools

import numpy as np
import scipy.linalg


def adjoint(matrix):
    return matrix.conj().swapaxes(-1, -2)


def wide(array):
    array = np.asarray(array)
    return array.astype(np.result_type(array, np.float64))


def slices(sizes):
    return [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *sizes]))]


def blocks(stats, link):
    """Each device's rows and columns of a precoder."""
    rows = slices([link.slots * antennas for antennas in link.tx])
    return list(zip(rows, slices(stats.widths), strict=True))


def stacked(channel, link):
    slots = np.broadcast_to(wide(channel), (link.slots, link.rx, sum(link.tx)))
    return np.hstack([scipy.linalg.block_diag(*slots[:, :, own]) for own in slices(link.tx)])


def watts(dbm):
    return 10 ** (wide(dbm) / 10) / 1000


def coding_noise(link):
    return watts(link.noise_dbm) + wide(link.epsilon) ** 2 / (link.slots * link.rx)


def rate_reduction(gain, covariances, priors):
    """For a gain in units of the noise, and Σ followed by each Σ_j."""
    rates = np.linalg.slogdet(np.eye(len(gain)) + gain @ covariances @ adjoint(gain))[1]
    return rates[0] - priors @ rates[1:]


def covariances_of(stats):
    return np.concatenate([wide(stats.covariance)[None], wide(stats.class_covariances)])


def delta_r(precoder, stats, link, channel):
    gain = stacked(channel, link) @ wide(precoder) / np.sqrt(coding_noise(link))
    return rate_reduction(gain, covariances_of(stats), wide(stats.priors))


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(1e-15) ** exponent @ adjoint(vectors)


def ball(matrix, target, radius=1.0):
    """(M + λI)⁻¹t with the least λ ≥ 0 that keeps its norm within `radius`."""
    values, vectors = np.linalg.eigh(matrix)
    values, rotated = values.clip(0), adjoint(vectors) @ target
    energies = np.abs(rotated) ** 2 / radius**2
    lower, upper = 0.0, np.sqrt(energies.sum())
    for _ in range(100):
        if upper - lower <= 1e-9 * upper:
            break
        trial = 0.5 * (lower + upper)
        lower, upper = (trial, upper) if energies @ (values + trial) ** -2 > 1 else (lower, trial)
    return vectors @ (rotated / (values + upper))


def algorithm_1(start, stats, link, channel, steps=1000, rtol=1e-5):
    """The last precoder, and ΔR after each step."""
    precoder, priors, covariances = wide(start), wide(stats.priors), covariances_of(stats)
    channel = stacked(channel, link) / np.sqrt(coding_noise(link))
    root, identity = power(covariances[0], 0.5), np.eye(len(channel))
    radii = np.sqrt(link.slots * np.broadcast_to(watts(link.power_dbm), len(link.tx)))
    own = blocks(stats, link)
    whiteners = [power(covariances[0][columns, columns], -0.5) for _, columns in own]
    whitened = [w @ covariances[:, c, c] @ w for w, (_, c) in zip(whiteners, own, strict=True)]
    gain, rates = channel @ precoder, []
    while len(rates) < steps:
        inverses = np.linalg.inv(identity + gain @ covariances @ adjoint(gain))
        signal = gain @ root
        u = inverses[0] @ signal
        weighted = u @ (np.eye(len(root)) + adjoint(signal) @ signal)
        weights = np.concatenate([[weighted @ adjoint(u)], priors[:, None, None] * inverses[1:]])
        for k, (rows, columns) in enumerate(own):
            mine = channel[:, rows]
            gain[:, columns] = 0
            others = (weights @ gain @ covariances[:, :, columns]).sum(0)
            target = adjoint(mine) @ (weighted @ root[:, columns] - others) @ whiteners[k]
            matrix = np.einsum("jpq,jsr->prqs", adjoint(mine) @ weights @ mine, whitened[k])
            found = ball(matrix.reshape(target.size, -1), target.ravel(), radii[k])
            precoder[rows, columns] = found.reshape(target.shape) @ whiteners[k]
            gain[:, columns] = mine @ precoder[rows, columns]
        rates.append(rate_reduction(gain, covariances, priors))
        if len(rates) > 1 and abs(rates[-1] - rates[-2]) < rtol * rates[-1]:
            break
    return precoder, np.array(rates)


def bhattacharyya(means, covariances):
    distances = np.zeros((len(means), len(means)))
    own = np.linalg.slogdet(covariances)[1]
    for i, j in np.ndindex(distances.shape):
        pooled, gap = (covariances[i] + covariances[j]) / 2, means[i] - means[j]
        distances[i, j] = gap @ np.linalg.solve(pooled, gap) / 8
        distances[i, j] += np.linalg.slogdet(pooled)[1] / 2 - (own[i] + own[j]) / 4
    return distances


def sent(features, precoder, stats):
    """What the antennas radiate for each row of real features, their mean taken out."""
    features = features - features[0]
    features -= features.mean(0)
    if stats.real:
        return features @ wide(precoder).T
    halves = [np.split(features[:, own], 2, axis=1) for own in slices(stats.dims)]
    symbols = np.hstack([real + 1j * imaginary for real, imaginary in halves])
    return np.hstack([symbols, symbols.conj()])[:, : precoder.shape[1]] @ wide(precoder).T


def budget_shares(features, precoder, stats, link):
    """The share of its budget that each device spends on these features: (..., devices).

    `precoder` may be a stack. The symbols' triangular factor stands in for the samples: it gives
    every antenna the same energy, from a few rows in place of hundreds.
    """
    symbols = sent(features, np.eye(precoder.shape[-1]), stats)
    factor = np.linalg.qr(symbols / np.sqrt(len(symbols)), mode="r")
    energies = (abs(wide(precoder) @ factor.T) ** 2).sum(-1)
    spent = np.stack([energies[..., rows].sum(-1) for rows, _ in blocks(stats, link)], axis=-1)
    return spent / link.slots / watts(link.power_dbm)
