"""The compiled steps of a block of draws: draw channels, estimate them, solve, rate, score.

They are separate programs so that methods share all but `solve`, which `design` shares with
`sweep`. Each takes what all draws share, then what differs by draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from taskcomm_jax.channels.estimation import Prior, device_gains, estimate, estimate_from_pilots
from taskcomm_jax.channels.shared import owners
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.linalg import squared
from taskcomm_jax.objectives import delta_r
from taskcomm_jax.precoders import Solution
from taskcomm_jax.receivers import lmmse_detector
from taskcomm_jax.runtime.hardware import sharded
from taskcomm_jax.runtime.mapping import over_draws
from taskcomm_jax.runtime.traces import Program
from taskcomm_jax.schemes.named import reports_rate
from taskcomm_jax.schemes.statuses import (
    FIRST_FAILURE,
    FOREIGN_FEATURES,
    NOT_FINITE,
    OVER_BUDGET,
)
from taskcomm_jax.simulation.blocks import draws_a_piece
from taskcomm_jax.simulation.keys import Stream, draw_key
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    amplified,
    check_precoder,
    radiated_power,
    transmit,
    transmit_power,
)

_BUDGET_TOLERANCE = 1e-3
_SILENT_SHARE = 1e-30
_SAMPLES_A_PIECE = 1024
_SAMPLES_A_VECTOR = 16
_CPU_CHANNELS_A_PIECE = 8


class System(NamedTuple):
    """What every draw of a point shares."""

    seed: Any
    stats: Stats
    link: Link


class Pieces(NamedTuple):
    """Test samples in equal pieces that fit a cache. Padding has the label −1.

    `spread` is the mean of (z − μ)(z − μ)ᵀ over them, in real coordinates, with training's μ.
    """

    features: Float[Array, "pieces dim samples"]
    labels: Int[Array, "pieces samples"]
    spread: Float[Array, "dim dim"]


class Rules(NamedTuple):
    """Whether receivers count the estimate's error as noise, and the rule for power.

    The draws from `stop` on are not wanted, and their scores may be anything.
    """

    csi_aware: Any
    equal_power: Any
    stop: Any


def in_pieces(features: np.ndarray, labels: np.ndarray, spread: Any) -> Pieces:
    """Cut a test set into the fewest equal pieces of at most 1,024 samples, in whole vectors."""
    pieces = -(-len(labels) // _SAMPLES_A_PIECE)
    padding = -len(labels) % (pieces * _SAMPLES_A_VECTOR)
    padded: Any = np.pad(np.asarray(features, float), ((0, padding), (0, 0)))
    marked: Any = np.pad(np.asarray(labels, np.int32), (0, padding), constant_values=-1)
    padded = padded.reshape(pieces, -1, padded.shape[1]).mT
    return Pieces(padded, marked.reshape(pieces, -1), spread)


def _channels(stream: Stream, shared: tuple[Array, Link, Partial], indices: Array) -> Array:
    seed, link, model = shared

    def one(index: Array) -> Array:
        return model(draw_key(seed, stream, index), link).astype(float if link.real else complex)

    on_cpu = jax.default_backend() == "cpu"
    return over_draws(one, (indices,), _CPU_CHANNELS_A_PIECE if on_cpu else None)


@sharded
def draw_channels(shared: tuple[Array, Link, Partial], indices: Array) -> Array:
    """Each draw's true channel."""
    return _channels(Stream.CHANNEL, shared, indices)


@Program
@full_precision
def sample_channels(shared: tuple[Array, Link, Partial], indices: Array) -> Array:
    """Other channels of the same model, on one JAX device, for the server to learn it from."""
    return _channels(Stream.PRIOR, shared, indices)


@sharded
def estimate_channels(shared: tuple[Array, Link, Array, Prior | None], draws: Any) -> Any:
    """Each draw's estimate, the variance of each device's error, and the NMSE that it came to.

    With a prior, `size` is the number of pilots, and with none the relative error variance.
    """
    seed, link, size, prior = shared

    def one(stream: Array, index: Array, channel: Array) -> tuple[Array, ...]:
        key = draw_key(seed, stream, index)
        gains = device_gains(link, channel) if prior is None or prior.gains is None else prior.gains
        if prior is None:
            known, errors = estimate(key, link, channel, error=size), size * gains
        else:
            scaled = prior._replace(gains=gains)
            known, errors = estimate_from_pilots(key, link, channel, scaled, size)
        gain = gains[owners(link.tx)].mean()
        return known, errors, squared(known - channel).mean() / jnp.where(gain > 0, gain, 1)

    return jax.vmap(one)(*draws)


@sharded
def discount_channels(link: Link, draws: tuple[Array, Array]) -> Array:
    """Each estimate, scaled down to the SNR that it has once its error counts as noise."""

    def one(known: Array, errors: Array) -> Array:
        leak = jnp.sum(errors * link.budgets)
        return known * jax.lax.rsqrt(1 + leak / link.noise).astype(known.dtype)

    return jax.vmap(one)(*draws)


@sharded
def silence(stop: Array, draws: tuple[Array, Array]) -> Array:
    """Zeros for the channels of the draws from `stop` on. Our solvers end at once on those."""
    return jax.vmap(lambda index, channel: jnp.where(index < stop, channel, 0))(*draws)


def solver_for(precoder: Callable[..., Any]) -> Program:
    """The program that runs this precoder. Its objective is None unless that is ΔR."""
    return solve_with_rate if reports_rate(precoder) else solve


@sharded
def solve(shared: tuple[System, Partial], draws: tuple[Array, Array, dict[str, Array]]) -> Any:
    """Run a precoder on each draw's channel and keywords: (precoder, None, steps, status).

    What it returns is checked, and a failed solve has a zero precoder. Its objective is left out,
    so that it is not computed: that of `min_error` can cost more than the solve.
    """
    precoders, _, steps, status = _solved(shared, draws)
    return precoders, None, steps, status


@sharded
def solve_with_rate(shared: tuple[System, Partial], draws: tuple[Any, ...]) -> Any:
    """`solve`, with the objective in the second place."""
    return _solved(shared, draws)


def _solved(shared: tuple[System, Partial], draws: tuple[Any, ...]) -> Any:
    (seed, stats, link), precoder = shared

    def one(index: Array, channel: Array, keywords: dict[str, Array]) -> tuple[Array, ...]:
        found = precoder(draw_key(seed, Stream.PRECODER, index), stats, link, channel, **keywords)
        matrix, objective, steps, status = as_solution(found)
        matrix = _as_symbols(matrix, stats)
        check_precoder(matrix, stats, link)
        status = _checked_status(status, matrix, stats, link)
        return jnp.where(status >= FIRST_FAILURE, 0, matrix), objective, steps, status

    return over_draws(one, draws)


def as_solution(found: Any) -> Solution:
    """What a precoder returned, which may be a bare matrix."""
    matrix = getattr(found, "precoder", found)
    if not isinstance(matrix, jax.Array | np.ndarray):
        raise InputError(
            f"A precoder must return a Solution or a matrix, not {type(matrix).__name__}."
        )
    counts = (jnp.asarray(getattr(found, name, 0), jnp.int32) for name in ("steps", "status"))
    return Solution(jnp.asarray(matrix), jnp.asarray(getattr(found, "objective", jnp.nan)), *counts)


def _as_symbols(matrix: Any, stats: Stats) -> Array:
    if stats.real and jnp.iscomplexobj(matrix):
        raise InputError("A real-valued link needs a real precoder.")
    return jnp.asarray(matrix).astype(stats.covariance.dtype)


def _checked_status(status: Array, precoder: Array, stats: Stats, link: Link) -> Array:
    """The solver's status, unless its precoder breaks a rule of the system."""
    devices = np.arange(len(link.tx))
    senders = np.repeat(devices, link.slots * np.array(link.tx))
    holders = np.resize(np.repeat(devices, stats.widths), precoder.shape[1])
    foreign = jnp.any((senders[:, None] != holders[None]) & (precoder != 0))
    affordable = transmit_power(precoder, stats, link) <= (1 + _BUDGET_TOLERANCE) * link.budgets
    status_if = {
        OVER_BUDGET: ~affordable.all(),
        FOREIGN_FEATURES: foreign,
        NOT_FINITE: ~jnp.isfinite(precoder).all(),
    }
    checked = status
    for code, broken in status_if.items():
        checked = jnp.where(broken, code, checked)
    return jnp.where(status >= FIRST_FAILURE, status, checked)


@sharded
def rate(system: System, draws: tuple[Array, Array, Array]) -> Float[Array, " draws"]:
    """ΔR of each draw's precoder on its channel, with each device's signal scaled."""
    _, stats, link = system

    def one(precoder: Array, channel: Array, scales: Array) -> Array:
        return delta_r(amplified(precoder, scales, link), stats, link, channel)

    return over_draws(one, draws, draws_a_piece(stats, link))


@sharded
def widen(_: None, precoders: Array) -> Array:
    """Each V as [V, 0], so that one program scores linear and widely linear methods."""
    return jnp.concatenate([precoders, jnp.zeros_like(precoders)], axis=2)


@sharded
def score(shared: tuple[System, Partial, Pieces, Rules], draws: tuple[Array, ...]) -> Any:
    """Send the test set once through each draw.

    The signal passes through the true channel, and the receivers see the estimate. A negative
    label, which is how a receiver gives up, makes the squared error NaN.

    Returns:
        The scale of each device's signal, the share of the budget that they radiate, the counts of
        (true class, decided class), and the squared error of the LMMSE detector.
    """
    (seed, stats, link), receiver, test, rules = shared
    classes = jnp.arange(len(stats.priors), dtype=test.labels.dtype)[:, None]

    def one(index: Array, precoder: Array, channel: Array, known: Array, doubts: Array) -> Any:
        shares = radiated_power(precoder, stats, link, test.spread) / link.budgets
        boosts = jnp.where(rules.equal_power & (shares > _SILENT_SHARE), 1 / shares, 1)
        precoder = amplified(precoder, scales := jnp.sqrt(boosts), link)
        powers = transmit_power(precoder, stats, link)
        leak = jnp.where(rules.csi_aware, jnp.sum(doubts.astype(powers.dtype) * powers), 0)
        believed = link.replace(noise_dbm=link.noise_dbm + 10 * jnp.log10(1 + leak / link.noise))
        noise_key = draw_key(seed, Stream.NOISE, index)

        def piece(number: Array, features: Array, labels: Array) -> tuple[Array, Array]:
            key = jax.random.fold_in(noise_key, number)
            received = transmit(key, features.T, precoder, stats, link, channel)
            decided = _as_labels(receiver(received, precoder, stats, believed, known), labels)
            errors = lmmse_detector(received, precoder, stats, believed, known).T - features
            squares = jnp.where(labels[None] >= 0, errors**2, 0).sum()
            true, chosen = ((x[None] == classes).astype(jnp.float32) for x in (labels, decided))
            confusion = (chosen @ true.T).T.astype(jnp.int32)  # This order moves no samples.
            return confusion, jnp.where((decided < 0).any(), jnp.nan, squares)

        def add(totals: Any, pieces: Any) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, totals, piece(*pieces)), None

        zeros = jnp.zeros((len(classes),) * 2, jnp.int32), jnp.zeros((), test.features.dtype)
        pieces = jnp.arange(len(test.labels)), test.features, test.labels
        return scales, (shares * boosts).mean(), *jax.lax.scan(add, zeros, pieces)[0]

    most = draws_a_piece(stats, link, test.labels.shape[1])
    return over_draws(one, draws, most, wanted=draws[0] < rules.stop)


def _as_labels(decided: Any, labels: Array) -> Array:
    decided = jnp.asarray(decided)
    if decided.shape != labels.shape or not jnp.issubdtype(decided.dtype, jnp.integer):
        raise InputError(
            f"A receiver must return one integer label for each of the {len(labels)} rows, "
            f"not {decided.dtype} of shape {decided.shape}."
        )
    return decided.astype(labels.dtype)
