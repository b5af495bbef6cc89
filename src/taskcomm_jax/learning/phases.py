"""One phase of encoder training: from a batch to its loss, and the run of the loop around it.

With a frozen backbone, its outputs are computed once for all epochs, and only the heads are run.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray, PyTree

from taskcomm_jax.learning.augment import augment
from taskcomm_jax.learning.backbones.layers import initialised
from taskcomm_jax.learning.criterion import Criterion
from taskcomm_jax.learning.encoders import Encoders, embed, inference_batch, project
from taskcomm_jax.learning.loop import History, Loss, Reader, fit, map_batches
from taskcomm_jax.learning.recipe import Recipe, schedule_of
from taskcomm_jax.learning.snapshots import remembered
from taskcomm_jax.learning.views import Split, ViewSet, with_reader
from taskcomm_jax.runtime.progress import progress_bar

_HEAD_BATCH = 512
HEAD_WEIGHTS = nnx.All(nnx.Param, nnx.Not(nnx.PathContains("backbones")))

# forward(encoders, (inputs, labels), key or None outside training) -> (features, labels)
Forward = Callable[[Encoders, PyTree, PRNGKeyArray | None], tuple[Array, Array]]

_CHUNK_SAMPLES = 256


def view_forward(recipe: Recipe, *, single_views: bool = False) -> Forward:
    """From views to features. With `single_views`, each view counts as a sample of its own."""

    def forward(encoders: Encoders, batch: PyTree, key: PRNGKeyArray | None) -> tuple[Array, Array]:
        views, labels = batch
        if single_views:
            views, labels = [jnp.concatenate(views)], jnp.tile(labels, len(views))
        if key is not None:
            key, image_key = jax.random.split(key)
            views = augmented(recipe, image_key, views)
        return project(encoders, embed(encoders, views, training=key is not None), key), labels

    return forward


def augmented(recipe: Recipe, key: PRNGKeyArray, views: PyTree) -> PyTree:
    """A training batch with the recipe's random changes."""
    shift, jitter = recipe.shift_pixels or 0, recipe.jitter or 0.0
    return augment(key, views, shift_pixels=shift, flip=recipe.flip, jitter=jitter)


def head_forward(encoders: Encoders, batch: PyTree, key: PRNGKeyArray | None) -> PyTree:
    """From backbone outputs to features."""
    return project(encoders, batch[0], key), batch[1]


class Learner(nnx.Module):
    """All that a phase trains. The criterion is dropped afterwards."""

    def __init__(self, encoders: Encoders, criterion: Criterion) -> None:
        self.encoders, self.criterion = encoders, criterion


def batch_loss(forward: Forward) -> Loss:
    """A learner's criterion on the features of a batch."""

    def loss(learner: Learner, batch: PyTree, key: PRNGKeyArray) -> PyTree:
        return learner.criterion(*forward(learner.encoders, batch, key), key)

    return loss


def infer(
    forward: Forward, encoders: Encoders, split: Split, *, frozen: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The features and labels of a whole split, which holds backbone outputs if `frozen`."""
    size = _HEAD_BATCH if frozen else inference_batch(encoders.layout)
    function = functools.partial(_infer_batch, forward, *nnx.split(encoders))
    features, labels = map_batches(function, labelled_reader(split), np.arange(len(split)), size)
    return features.reshape(labels.size, -1), labels.ravel()


@jax.jit(static_argnums=(0, 1))
def _infer_batch(
    forward: Forward, graph: nnx.GraphDef[Encoders], state: PyTree, batch: PyTree
) -> list[Array]:
    # With `single_views`, a sample gives a row for each view. They are grouped on a second axis, so
    # that `map_batches` can cut its padding off the first.
    outputs = forward(nnx.merge(graph, state), batch, None)
    return [x.reshape(-1, len(batch[1]), *x.shape[1:]).swapaxes(0, 1) for x in outputs]


def labelled_reader(split: Split) -> Reader:
    """Reads (views, labels) for the training loop."""
    return lambda rows: (split.batch(rows), split.labels[rows])


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingRun:
    """What the phases of one run have in common. Vectors in `data` are standardised already."""

    data: ViewSet
    recipe: Recipe
    train_rows: np.ndarray
    validation_rows: np.ndarray
    folder: Path | None = None
    progress: bool = True

    def fit(
        self, encoders: Encoders, forward: Forward, split: Split, *, phase: int, frozen: bool
    ) -> History:
        """One phase. The split holds images or, if `frozen`, backbone outputs."""
        counts = np.bincount(split.labels[self.train_rows])
        sizes = sum(encoders.layout.dims), tuple((counts / counts.sum()).tolist())
        make = functools.partial(Criterion, self.recipe, *sizes)
        schedule = schedule_of(self.recipe)

        def validate(learner: Learner) -> dict[str, float]:
            encoded = infer(
                forward, learner.encoders, split.subset(self.validation_rows), frozen=frozen
            )
            metrics = learner.criterion.metrics(*encoded, schedule.batch_size)
            return {f"validation_{name}": value for name, value in metrics.items()}

        title = f"Phase {phase}" if self.recipe.two_phase else "Training"
        history = fit(
            Learner(encoders, initialised(make, self.recipe.seed + 1)),
            batch_loss(forward),
            labelled_reader(split),
            self.train_rows,
            schedule,
            seed=self.recipe.seed,
            trainable=HEAD_WEIGHTS if frozen else nnx.Param,
            validate=validate if len(self.validation_rows) else None,
            resume_folder=self.folder and self.folder / f"phase-{phase}",
            title=title if self.progress else None,
        )
        redundant = "loss" if self.recipe.loss == "mcr2" else None  # It is −ΔR.
        return [
            {"phase": phase, "epoch": epoch} | {k: v for k, v in row.items() if k != redundant}
            for epoch, row in enumerate(history, 1)
        ]

    def embedded(self, encoders: Encoders, name: str) -> Split:
        """The split of this name, with the backbone's outputs in place of its images."""
        split, (graph, state) = getattr(self.data, name), nnx.split(encoders)
        outputs = embed_once(
            lambda views: _embed(graph, state, views),
            split,
            batch_size=inference_batch(encoders.layout),
            resume_folder=self.folder and self.folder / "embedded",
            title=f"Backbone on {name} images" if self.progress else None,
        )
        return with_reader(split, lambda rows: tuple(part[rows] for part in outputs))


@jax.jit(static_argnums=0)
def _embed(graph: nnx.GraphDef[Encoders], state: PyTree, views: PyTree) -> list[Array]:
    return embed(nnx.merge(graph, state), views)


def embed_once(
    embed: Callable[[PyTree], Sequence[PyTree]],
    split: Split,
    *,
    batch_size: int,
    resume_folder: Path | None = None,
    title: str | None = None,
) -> list[np.ndarray]:
    """`embed(views)`, which gives an array for each device, for every sample of a split.

    Finished chunks are kept in `resume_folder` under a digest of their pixels, so a killed run
    goes on where it stopped, and a changed image is embedded afresh. The folder must belong to
    this `embed` alone.
    """
    chunks = []
    with progress_bar(title, len(split)) as advance:
        for views in split.batches(_CHUNK_SAMPLES):
            digest = hashlib.sha256(b"".join(view.tobytes() for view in views)).hexdigest()
            path = resume_folder / f"{digest[:32]}.npy" if resume_folder else None
            compute = functools.partial(_embed_chunk, embed, views, batch_size)
            chunks.append(remembered(path, compute))
            advance(len(views[0]), "")
    joined = np.concatenate(chunks)
    return [joined[device] for device in joined.dtype.names or ()]


def _embed_chunk(
    embed: Callable[[PyTree], Sequence[PyTree]], views: Sequence[np.ndarray], batch_size: int
) -> np.ndarray:
    """A record for each sample, with a field for each device."""
    samples = np.arange(len(views[0]))
    outputs = map_batches(embed, lambda rows: [view[rows] for view in views], samples, batch_size)
    fields = [(f"device{k}", part.dtype, part.shape[1:]) for k, part in enumerate(outputs)]
    return np.asarray(np.rec.fromarrays(outputs, dtype=fields))
