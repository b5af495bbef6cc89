"""The one training loop. A model supplies a loss; the loop owns order, schedule and resuming."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.learning.averages import Update, lagging_rates, recomputed
from taskcomm_jax.learning.snapshots import Snapshots
from taskcomm_jax.runtime.programs import Program
from taskcomm_jax.runtime.progress import progress_bar

# loss(*extra, model, batch, key) -> (the scalar to minimise, the scalars to report). The extra
# arguments are those bound by a `Partial`, and then what `fit`'s `renew` returned for this epoch.
Loss = Callable[..., tuple[Array, Mapping[str, Array]]]
# read(sample indices) -> a pytree of NumPy arrays with the samples on the first axis
Reader = Callable[[np.ndarray], PyTree]
History = list[dict[str, float]]

_WARM_UP_SHARE = 0.1
# Lagging averages are recomputed on so many batches: after an epoch, and after the last one.
_AVERAGED_BATCHES, _LAST_AVERAGED_BATCHES = 2, 32
_GRADIENT = "gradient_norm"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """AdamW with a linear warm-up and a cosine decay, on batches split over `shards` devices.

    An epoch has `steps` steps, or else one for each whole batch in the samples.
    """

    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float = 0.05
    gradient_limit: float = 5.0
    shards: int = 1
    steps: int | None = None
    epochs_between_checks: int = 1

    # Compiled steps are cached by their optimiser, so equal schedules must return the same one.
    @functools.lru_cache(maxsize=8)  # noqa: B019
    def optimiser(self, steps: int) -> optax.GradientTransformation:
        """The optimiser for a run of this many steps. Only kernels decay."""
        warm_up = int(_WARM_UP_SHARE * steps)
        rate = optax.warmup_cosine_decay_schedule(0.0, self.learning_rate, warm_up, steps)
        kernels = functools.partial(jax.tree.map, lambda leaf: leaf.ndim > 1)
        return optax.chain(
            optax.clip_by_global_norm(self.gradient_limit),
            optax.adamw(rate, weight_decay=self.weight_decay, mask=kernels),
        )

    def batch_for(self, samples: int) -> int:
        """The largest batch within `batch_size` and `samples` that the shards divide."""
        size = min(self.batch_size, samples)
        if size < self.shards:
            raise InputError(f"A batch of {size} cannot be split {self.shards} ways (`shards`).")
        return size - size % self.shards


def shardings(shards: int) -> tuple[NamedSharding, NamedSharding]:
    """How to copy weights to the first `shards` local devices, and how to split a batch."""
    devices = jax.local_devices()
    if shards > len(devices):
        raise InputError(f"`shards` is {shards}, but JAX sees only {len(devices)} device(s).")
    mesh = Mesh(np.array(devices[:shards]), ("batch",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))


def make_step(
    model: nnx.Module,
    loss: Loss,
    optimiser: optax.GradientTransformation,
    trainable: nnx.filterlib.Filter = nnx.Param,
) -> tuple[Any, PyTree]:
    """A jitted step(state, batch, key, count, bound) -> (state, scalars), and its first state.

    The step is written for the whole batch. When the batch is sharded the compiler adds the
    sums across devices, so the loss and the batch statistics are those of the whole batch.

    The state is (trainable weights, other variables, optimiser state), so `state[:2]` is the model.
    It is a plain tuple because snapshots name each array by its path, which holds these positions.
    `count` is the step's number, and `bound` the loss's extra arguments and keywords.
    """
    graph, weights, rest = _split_model(model, trainable)
    if isinstance(loss, Partial):
        step = _cached_step(graph, loss.func, optimiser, trainable)
    else:  # A plain function may close over anything, so its compiled step is not reused.
        step = _jitted_step(graph, loss, optimiser, trainable)
    return step, (weights, rest, jax.jit(optimiser.init)(weights))


def _split_model(model: nnx.Module, trainable: nnx.filterlib.Filter) -> Any:
    """The graph, the trainable weights, and the other variables, such as running averages."""
    return nnx.split(model, trainable, ...)


def _jitted_step(
    graph: Any, loss: Any, optimiser: optax.GradientTransformation, trainable: Any
) -> Any:
    def step(
        state: PyTree, batch: PyTree, key: PRNGKeyArray, count: int, bound: PyTree = ((), {})
    ) -> tuple[PyTree, PyTree]:
        weights, rest, optimiser_state = state

        def objective(weights: PyTree) -> PyTree:
            model = nnx.merge(graph, weights, rest, copy=True)
            step_key = jax.random.fold_in(key, count)
            value, reported = loss(*bound[0], model, batch, step_key, **bound[1])
            return value, (_split_model(model, trainable)[2], {"loss": value, **reported})

        gradient, (changed, reported) = jax.grad(objective, has_aux=True)(weights)
        updates, optimiser_state = optimiser.update(gradient, optimiser_state, weights)
        reported[_GRADIENT] = optax.tree.norm(gradient)
        return (optax.apply_updates(weights, updates), changed, optimiser_state), reported

    return Program(step, self_contained=False)


_cached_step: Callable[..., Any] = functools.lru_cache(maxsize=8)(_jitted_step)


def fit(
    model: nnx.Module,
    loss: Loss,
    read: Reader,
    samples: np.ndarray,
    schedule: Schedule,
    *,
    seed: int,
    trainable: nnx.filterlib.Filter = nnx.Param,
    renew: Callable[[Any, int], PyTree] | None = None,
    validate: Callable[[Any], Mapping[str, float]] | None = None,
    best_by: str | None = None,
    resume_folder: Path | None = None,
    title: str | None = None,
) -> History:
    """Train `model` in place on the given sample indices.

    Order and keys depend on `seed` and the step alone, so a run that resumes from `resume_folder`
    ends as an unbroken one would. Running averages that would lag behind the weights are recomputed
    at the end of each epoch.

    Args:
        loss: a function, traced afresh; or a `jax.tree_util.Partial` of one that reads only its
            arguments, which then compiles once for all runs of the same sizes and schedule.
        renew: `renew(model, epoch)` gives arrays that the loss takes just before the model.
        best_by: one of `validate`'s metrics. The model ends as it was where that was highest, at
            the latest such epoch. Epochs that were not validated, or scored NaN, do not compete.
            If no epoch has a score, the model ends as it was last.
        title: names a progress bar; without it the loop is silent.

    Returns:
        For each epoch, the means of "loss" and the reported scalars, and `validate(model)`.
    """
    size = schedule.batch_for(len(samples))
    steps = schedule.steps or len(samples) // size
    replicated, batch_sharding = shardings(schedule.shards)
    step, state = make_step(model, loss, schedule.optimiser(schedule.epochs * steps), trainable)
    snapshots = Snapshots(resume_folder)
    (state, best), history = snapshots.latest((state, state[:2] if best_by else ()))
    nnx.update(model, *state[:2])
    bound = (loss.args, loss.keywords) if isinstance(loss, Partial) else ((), {})
    state, key, bound = jax.device_put((state, jax.random.key(seed), bound), replicated)
    rates = None

    def batch_of(rows: np.ndarray) -> PyTree:
        return jax.device_put(read(np.sort(rows)), batch_sharding)

    def update_on(rows: np.ndarray, count: int) -> Update:
        """The step as it is now, with its change of the weights discarded."""

        def update(rest: PyTree) -> tuple[PyTree, Array]:
            new, reported = step((state[0], rest, state[2]), batch, key, count, loss_arguments)
            return new[1], reported["loss"]

        batch = batch_of(rows)
        return update

    with progress_bar(title, schedule.epochs * steps, len(history) * steps) as advance:
        for epoch in range(len(history), schedule.epochs):
            renewed = [jax.device_put(renew(model, epoch), replicated)] if renew else []
            loss_arguments = (*bound[0], *renewed), bound[1]
            reports: list[PyTree] = []
            batches = _batches(samples, steps, size, [seed, epoch])
            counts = range(epoch * steps, (epoch + 1) * steps)
            for rows, count in zip(batches, counts, strict=True):
                state, reported = step(state, batch_of(rows), key, count, loss_arguments)
                # Waiting for the previous step lets the host read one batch ahead, and no more.
                jax.block_until_ready(reports[-1:])
                reports.append(reported)
                advance(1, _summary(history[-1]) if history else "")
            history.append(_means(reports, counts, schedule))
            last = len(history) == schedule.epochs
            if rates is None:
                rates = lagging_rates(update_on(batches[0], 0), state[1], schedule.epochs * steps)
            if rates:
                some = batches[: _LAST_AVERAGED_BATCHES if last else _AVERAGED_BATCHES]
                rest = recomputed(map(update_on, some, counts), state[1], rates)
                state = state[0], rest, state[2]
            nnx.update(model, *state[:2])
            if validate and (last or len(history) % schedule.epochs_between_checks == 0):
                history[-1].update(validate(model))
            if best_by and _last_is_best(history, best_by):
                best = state[:2]
            snapshots.save_if_due((state, best), history, last=last)
        advance(0, _summary(history[-1]))
    nnx.update(model, *jax.device_put(jax.device_get(best or state[:2])))
    return history


def _last_is_best(history: History, name: str) -> bool:
    """Whether no earlier epoch beats the last. Any score, even a negative one, beats none."""
    *earlier, score = (row.get(name, math.nan) for row in history)
    return all(math.isnan(other) or score >= other for other in earlier)


def _batches(samples: np.ndarray, steps: int, size: int, seed: list[int]) -> np.ndarray:
    """Whole batches from a shuffle of the samples, and from further shuffles if they run out."""
    generator, each = np.random.default_rng(seed), len(samples) // size
    orders = [generator.permutation(samples)[: each * size] for _ in range(-(-steps // each))]
    return np.concatenate(orders).reshape(-1, size)[:steps]


def _means(reports: list[PyTree], counts: range, schedule: Schedule) -> dict[str, float]:
    """The means of an epoch's reports, unless one of its steps failed."""
    reports = jax.device_get(reports)
    norms = [float(report.pop(_GRADIENT)) for report in reports]
    for count, report, norm in zip(counts, reports, norms, strict=True):
        _check_step(float(report["loss"]), norm, count, schedule)
    if counts.start == 0 and not any(norms):
        warn(
            "The gradient of the loss is 0 throughout the first epoch, so nothing is learned. "
            "Comparisons, argmax and rounding have no gradient."
        )
    return {name: float(np.mean([report[name] for report in reports])) for name in reports[0]}


def _check_step(loss: float, gradient_norm: float, count: int, schedule: Schedule) -> None:
    """Name what failed first. A NaN in the gradient would reach the loss only a step later."""
    if math.isfinite(loss) and math.isfinite(gradient_norm):
        return
    if math.isfinite(loss):
        problem = (
            f"In step {count + 1} the loss is finite, but its gradient is not. Look in your loss "
            f"or backbone for a square root, norm, arccos or division at the edge of its domain, "
            f"even in the unused branch of jnp.where, and keep its argument away from that edge."
        )
    else:
        problem = (
            f"In step {count + 1} the loss is not finite. Look in your loss or backbone for an "
            f"overflow, a logarithm of 0, or a mean over a class that the batch lacks."
        )
    # A step of Adam moves a weight by about the rate, so small rates cannot have carried it far.
    if count * schedule.learning_rate > 1:
        problem = f"{problem} If it has none, training diverged: lower `learning_rate`."
    raise InputError(problem)


def finite(features: np.ndarray) -> np.ndarray:
    """The features of a trained network, unless they show that it diverged."""
    if not np.isfinite(features).all():
        raise InputError("Training diverged: the features are not finite. Lower `learning_rate`.")
    return features


def map_batches(
    function: Callable[[PyTree], PyTree], read: Reader, samples: np.ndarray, batch_size: int
) -> PyTree:
    """`function` of every sample, joined on the host. Padding keeps it to one compiled shape."""
    parts = []
    for start in range(0, len(samples), batch_size):
        chosen = samples[start : start + batch_size]
        padded = np.pad(chosen, (0, batch_size - len(chosen)), mode="edge")
        parts.append(jax.device_get(function(read(padded))))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(samples)], *parts)


def _summary(metrics: dict[str, float]) -> str:
    symbols = {"rate": "R", "class_rate": "R_c", "delta_r": "ΔR"}
    shown = symbols if "delta_r" in metrics else {"loss": "loss"}
    return "  ".join(f"{shown[name]} {metrics[name]:.3f}" for name in shown if name in metrics)
