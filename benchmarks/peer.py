"""Problem (P1) by general optimisers: what a researcher who wanted speed would write in an hour.

Each device's features are whitened and its block is scaled to its budget, so the problem has no
constraint left. SciPy's L-BFGS-B takes a draw at a time in float64 NumPy, with the gradient in
closed form. Optax's L-BFGS takes a batch under `vmap` in float32, with JAX's gradient. Both stop
once a step gains less than `FTOL` of ΔR.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import plain
import scipy.optimize

FTOL, MOST_STEPS = 3e-5, 1000


class Problem(NamedTuple):
    """What all draws share. A precoder is `amplitudes[:, None] * point @ whitener`."""

    covariances: np.ndarray  # Σ and then each Σ_j, whitened.
    weights: np.ndarray  # The weight in ΔR of each covariance's rate.
    whitener: np.ndarray
    amplitudes: np.ndarray  # For each antenna, the root of its device's budget.
    senders: np.ndarray  # The device of each entry of a precoder, and −1 outside the blocks.


def whitened_problem(stats, link):
    covariances = plain.covariances_of(stats)
    weights = np.concatenate([[1], -plain.wide(stats.priors)])
    budgets = np.broadcast_to(plain.watts(link.power_dbm), len(link.tx))
    whitener = np.zeros_like(covariances[0])
    senders = np.full((sum(link.tx), len(whitener)), -1)
    for device, (rows, columns) in enumerate(plain.blocks(stats, link)):
        whitener[columns, columns] = plain.power(covariances[0, columns, columns], -0.5)
        senders[rows, columns] = device
    amplitudes = np.repeat(np.sqrt(budgets), link.tx)
    return Problem(whitener @ covariances @ whitener, weights, whitener, amplitudes, senders)


def scipy_solver(stats, link):
    """`solve(rng, channel)`, which gives a precoder for one slot. What draws share is done once."""
    covariances, weights, whitener, amplitudes, senders = whitened_problem(stats, link)
    # Side by side, so that one product serves every class.
    whitened = np.hstack(covariances)
    places = np.flatnonzero(senders >= 0)
    # Sums over the real numbers of each device, as products.
    members = np.repeat(np.eye(len(link.tx))[senders.flat[places]], 2, axis=0)
    identity, scale = np.eye(link.rx), amplitudes / np.sqrt(plain.coding_noise(link))

    def on_spheres(numbers):
        lengths = members @ np.sqrt(numbers**2 @ members)
        units, point = numbers / lengths, np.zeros(senders.size, complex)
        point[places] = units.view(complex)
        return point.reshape(senders.shape), units, lengths

    def loss(numbers, channel, back):
        point, units, lengths = on_spheres(numbers)
        gain = channel @ point
        crosses = (gain @ whitened).reshape(link.rx, len(weights), -1).swapaxes(0, 1)
        spreads = identity + crosses @ gain.conj().T
        rate = weights @ np.linalg.slogdet(spreads).logabsdet
        pulls = np.linalg.solve(spreads, crosses).reshape(len(weights), -1)
        slope = (back @ (weights @ pulls).reshape(gain.shape)).take(places).view(float)
        return -rate, (units * (members @ (units * slope @ members)) - slope) / lengths

    def solve(rng, channel):
        channel = channel * scale
        start, given = rng.normal(size=len(members)), (channel, 2 * channel.conj().T)
        found = scipy.optimize.minimize(
            loss, start, given, method="L-BFGS-B", jac=True, options={"ftol": FTOL}
        )
        return amplitudes[:, None] * on_spheres(found.x)[0] @ whitener

    return solve


def optax_solver(stats, link):
    """`solve(keys, channels)`, which is jitted and gives a precoder for each channel of a batch."""
    covariances, weights, whitener, amplitudes, senders = whitened_problem(stats, link)
    whitened, places = np.hstack(covariances), np.nonzero(senders >= 0)
    members = np.eye(len(link.tx))[senders[places]]
    scale, optimiser = amplitudes / np.sqrt(plain.coding_noise(link)), optax.lbfgs()

    def on_spheres(numbers):
        entries = jax.lax.complex(*numbers) / (members @ jnp.sqrt((numbers**2).sum(0) @ members))
        return jnp.zeros(senders.shape, entries.dtype).at[places].set(entries)

    def solve(key, channel):
        def loss(numbers):
            gain = channel * scale @ on_spheres(numbers)
            crosses = (gain @ whitened).reshape(link.rx, len(weights), -1).swapaxes(0, 1)
            return -weights @ _log_determinants(jnp.eye(link.rx) + crosses @ gain.conj().T)

        def step(carry):
            numbers, state, value, slope, _ = carry
            move, state = optimiser.update(
                slope, state, numbers, value=value, grad=slope, value_fn=loss
            )
            # The line search leaves both in its state. `optax.value_and_grad_from_state` would
            # compute them again, since its `cond` takes both branches under `vmap`.
            reached, slope = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
            return numbers + move, state, reached, slope, value - reached

        def gaining(carry):
            _, state, value, _, gained = carry
            steps = optax.tree.get(state, "count")
            return (gained > FTOL * jnp.maximum(abs(value), 1)) & (steps < MOST_STEPS)

        start = jax.random.normal(key, (2, len(members)))
        carry = start, optimiser.init(start), *jax.value_and_grad(loss)(start), jnp.inf
        found = jax.lax.while_loop(gaining, step, carry)[0]
        return amplitudes[:, None] * on_spheres(found) @ whitener

    return jax.jit(jax.vmap(solve))


def _log_determinants(matrices):
    """Those of a stack of positive definite matrices.

    Two batched LAPACK calls that run at once can deadlock jaxlib 0.10.2 on a CPU, and the gradient
    of `slogdet` has such a pair. Here each call, forth and back, waits for the one before it.
    """
    roots = jnp.linalg.cholesky(matrices)
    return 2 * jnp.log(jnp.diagonal(roots, axis1=1, axis2=2).real).sum(1)
