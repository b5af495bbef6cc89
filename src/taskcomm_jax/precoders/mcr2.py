"""The fast solver of (P1): L-BFGS on ΔR."""

import functools

import jax
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.numerics import lbfgs
from taskcomm_jax.numerics.batching import in_blocks, lane_count
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.objectives.coding_rate import delta_r, signed_weights
from taskcomm_jax.precoders.machinery.ascent import autodiff_plan
from taskcomm_jax.precoders.machinery.coordinates import linear
from taskcomm_jax.precoders.machinery.iterative import Inputs, Plan, solve
from taskcomm_jax.precoders.machinery.layout import Layout
from taskcomm_jax.precoders.machinery.rate_kernel import evaluate, rate_problem
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.unrolling import unrolled
from taskcomm_jax.precoders.machinery.whitening import unit_channel, whiten
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, check_system


def _plan(inputs: Inputs) -> Plan:
    _, stats, link, channel, _ = inputs
    coordinates = linear(inputs)
    # The kernel's matrices are as wide as the features, and those of `delta_r` as the receiver.
    if stats.real or sum(stats.widths) > max(4 * link.slots * link.rx, 32):
        slope = jax.value_and_grad(lambda precoder: delta_r(precoder, *inputs.system))
        return autodiff_plan(slope, coordinates)
    layout = Layout.of(stats, link)
    unit = unit_channel(stats, link, channel, link.coding_noise, compress=False)
    covariances = whiten(stats, link).covariances
    problem = rate_problem(layout, unit, covariances, signed_weights(stats.priors))
    # Fresh memory is slow to touch, so the last ΔR takes few draws at a time too.
    rate = in_blocks(delta_r, lane_count(2 * covariances.nbytes))

    def read(state: State) -> tuple[Array, Array]:
        precoder = coordinates.precoder(lbfgs.inside(state.point))
        return precoder, rate(precoder, *inputs.system)

    step = lbfgs.ascent(functools.partial(evaluate, layout))
    return Plan(step, problem, lbfgs.start(coordinates.start), read)


@pure
def mcr2(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 300,
    rtol: float = 1e-4,
) -> Solution:
    """The paper's precoder: maximise ΔR, which is the objective, within each device's budget.

    It starts from `init`, or at random, and stops when its recent steps gain at most `rtol` of
    ΔR each. `rtol=0` takes all `max_steps`.
    """
    check_system(stats, link, channel)
    entries = (len(stats.priors) + 1) * sum(stats.widths) ** 2
    inputs = Inputs(key, stats, link, channel, init)
    return solve(_plan, inputs, max_steps, rtol, entries, unrolled="mcr2_unrolled")


@functools.partial(pure, static_argnames=["steps"])
def mcr2_unrolled(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    steps: int,
    init: Precoder | None = None,
) -> Solution:
    """The precoder and ΔR after each of `steps` steps of `mcr2`, along a new first axis.

    It can be differentiated in `stats`, `link`, `channel` and `init`.
    """
    return unrolled(mcr2, steps)(key, stats, link, channel, init=init)
