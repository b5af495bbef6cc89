"""The settings of a training run, their checks, and the defaults that depend on the data."""

import dataclasses
import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np

from taskcomm_jax.data.features import part_columns
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.backbones import check_backbone
from taskcomm_jax.learning.loop import Schedule
from taskcomm_jax.learning.losses import LOSSES
from taskcomm_jax.learning.scaling_choice import SCALINGS
from taskcomm_jax.learning.views import ViewSet


class _Defaults(NamedTuple):
    epochs: int
    batch_size: int
    learning_rate: float
    epsilon_squared: float


# The defaults depend on what is trained. The authors' ε² is 0.5. On small networks, a coarser one
# gives tighter classes and fewer errors on validation data.
_DEFAULTS = {
    "mlp": _Defaults(40, 128, 5e-3, 2.0),
    "cnn": _Defaults(8, 128, 5e-3, 2.0),
    "large": _Defaults(30, 256, 1e-3, 0.5),
    "fine-tuning": _Defaults(10, 128, 1e-4, 0.5),
    "heads": _Defaults(16, 256, 4e-3, 2.0),
    "vectors": _Defaults(40, 128, 5e-3, 2.0),
}
_JITTER = 0.25
# The default number of epochs is adjusted to keep a run near or within these numbers of steps.
_MOST_VECTOR_STEPS = 1200
_FEWEST_DEFAULT_STEPS = 100
# Images up to this side, in pixels, get the mlp by default, and larger ones the cnn.
_MLP_SIDE = 12
# Images above this side get a smaller batch by default.
_SMALL_BATCH_SIDE = 64
# In so few epochs the cnn cannot memorise so many images, and shifts would only slow its learning.
_FEW_EPOCHS, _MANY_IMAGES = 10, 20_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """How encoders are trained. A field left at None gets a default that suits the data.

    Attributes:
        backbone: "mlp", "cnn", "resnet18" or "vgg11"; a Flax module, which each device copies; or
            `make(shape, rngs)`, which returns a module for views of that shape.
        dims: the even feature size D_k: one value, or one for each device.
        freeze: train only the heads, on backbone outputs that are computed once. It needs trained
            weights, or `two_phase`, whose second phase it then applies to.
        two_phase: first train one network on single views at 32 dimensions; then the devices share
            its backbone, each with a head of its own.
        joint_norm: scale the joined feature to unit norm, as the paper does. By default each device
            scales its own to ‖z_k‖² = 1/K, which needs no exchange between devices.
        loss: "mcr2", "cross-entropy", "contrastive", "pairwise-map", or a JAX function from a
            batch's joined features and its labels to the number to minimise.
        epsilon_squared: for "mcr2", the *square* of the coding precision ε.
        temperature: divides the logits of "cross-entropy" and the cosines of "contrastive".
        beta_range: for "pairwise-map", the ends between which each batch draws its β.
        epochs: the passes over the training samples, in each phase.
        batch_size: the samples in a step. ΔR is estimated from one batch, so it needs several of
            each class.
        learning_rate: the peak of AdamW's schedule.
        shift_pixels: for images, shift each view at random by up to this many pixels.
        flip: for images, mirror each view at random.
        jitter: for vectors, the standard deviation of noise on their standardised values.
        validation: the share of each training class that is held out and only watched.
        shards: the local JAX devices over which a batch is split. Default: all accelerators.
        seed: decides the first weights, the validation split, the order and the augmentation.
        scaling: for vectors, "column" gives each column unit variance, and "view" scales a view's
            columns by one factor, as principal components need. By default, "auto",
            cross-validation on the training samples decides for each view.

    Notes:
        **The optimiser** is AdamW, with a weight decay of 0.05 on kernels, and the gradient's norm
        clipped at 5. The rate rises over the first tenth of the steps, then falls as a cosine.

        **Defaults.** A small data set gets enough epochs for 100 steps. Views of more than 64
        pixels a side get batches of 64, unless the backbone is frozen. `shift_pixels` is 1/16 of
        the longer side, rounded down. It is 0 for a frozen backbone, and when the cnn makes at most
        ten epochs over 20,000 images or more. `jitter` is 0.25 for vectors. `flip` is off, since a
        mirrored left half looks like a right half. The defaults of the small networks, the losses
        and the jitter were chosen on held-out training samples.

        **Backbones.** The head has one hidden layer of 256. A pretrained backbone enlarges a view
        until its longer side has 128 pixels, and keeps its stored batch statistics. With `freeze`
        alone, the heads are linear and the backbone's outputs stay in memory: 6.7 kB a view for
        ResNet18.

        **Losses.** "cross-entropy" learns a linear classifier, which is then dropped. "contrastive"
        sees one copy of each sample. "pairwise-map" takes its priors from the training set and its
        means from the batch, and draws β uniformly. A class that a batch lacks adds nothing to R_c.
        On validation samples, every loss but "mcr2" is a mean over batches. If your own loss has a
        parameter `key`, it gets a new one for each batch.

        **Your own backbone** may be NNX or Linen. An NNX module brings its weights along, and
        `freeze` keeps them. The other defaults are those of the built-in backbone that the data
        would get. Each call of `train_encoders` or `encode` traces your module and your loss again,
        so it sees the current values of whatever they read.

        Dropout and batch normalisation are switched by `train()` and `eval()`. They are also
        switched by any Boolean parameter of `__call__`, NNX attribute or Linen field with a usual
        name, such as `training`, `train`, `is_training`, `deterministic`, `inference` or
        `use_running_average`. The switch is tested before and after training. A module is refused
        if, outside training, a sample's output still depends on a random key or on the rest of its
        batch.

        Batch normalisation's running averages lag if a run has fewer than 66 steps, or if their
        momentum is above 0.93. They are then recomputed after each epoch.
    """

    backbone: str | Callable[..., Any] | None = None
    dims: int | tuple[int, ...] = 8
    freeze: bool = False
    two_phase: bool = False
    joint_norm: bool = False
    loss: str | Callable[..., Any] = "mcr2"
    epsilon_squared: float | None = None
    temperature: float | None = None
    beta_range: tuple[float, float] | None = None
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    shift_pixels: int | None = None
    flip: bool = False
    jitter: float | None = None
    validation: float = 0.1
    shards: int | None = None
    seed: int = 0
    scaling: str | None = None

    def __post_init__(self) -> None:
        least = {"epochs": 1, "batch_size": 2, "shift_pixels": 0, "shards": 1, "seed": 0}
        for name, lowest in least.items():
            if (value := getattr(self, name)) is not None:
                fits = isinstance(value, Integral) and lowest <= int(value) < 2**31
                _require(fits, name, f"a whole number from {lowest} to 2³¹ − 1", value)
                object.__setattr__(self, name, int(value))
        for name in ("epsilon_squared", "temperature", "learning_rate"):
            value = getattr(self, name)
            _require(value is None or _is_positive(value), name, "positive and finite", value)
            object.__setattr__(self, name, value and float(value))
        _require(0 <= self.validation < 1, "validation", "at least 0 and below 1", self.validation)
        _require(not self.jitter or _is_positive(self.jitter), "jitter", "0 or more", self.jitter)
        known = self.scaling is None or (isinstance(self.scaling, str) and self.scaling in SCALINGS)
        _require(known, "scaling", f"one of {', '.join(SCALINGS)}", self.scaling)
        dims = np.atleast_1d(self.dims)
        _require(dims.ndim == 1 and dims.dtype.kind in "iu", "dims", "whole numbers", self.dims)
        part_columns(dims.tolist())
        if self.backbone is not None and not callable(self.backbone):
            check_backbone(self.backbone)
        self._check_loss()

    def _check_loss(self) -> None:
        known = callable(self.loss) or (isinstance(self.loss, str) and self.loss in LOSSES)
        _require(known, "loss", f"one of {', '.join(LOSSES)}", self.loss)
        for name in {setting for setting, _ in LOSSES.values()} - set(_loss_default(self)):
            if getattr(self, name) is not None:
                losses = [
                    f"`loss={loss!r}`" for loss, (setting, _) in LOSSES.items() if setting == name
                ]
                raise InputError(f"`{name}` belongs to {' and '.join(losses)} only.")
        if self.beta_range is not None:
            ends = np.ravel(self.beta_range).tolist()
            fits = len(ends) == 2 and all(map(_is_positive, ends)) and ends[0] <= ends[1]
            _require(fits, "beta_range", "two positive numbers, the lower first", self.beta_range)
            object.__setattr__(self, "beta_range", tuple(map(float, ends)))


def _is_positive(value: Any) -> bool:
    return not isinstance(value, str) and 0 < value < math.inf


def _loss_default(recipe: Recipe, epsilon_squared: float | None = None) -> dict[str, Any]:
    """The setting of the recipe's loss, with its default. A user's function has none."""
    if callable(recipe.loss):
        return {}
    name, default = LOSSES[recipe.loss]
    return {name: default or epsilon_squared}


def _require(holds: bool, name: str, wanted: str, value: Any) -> None:
    if not holds:
        raise InputError(f"`{name}` must be {wanted}, not {value!r}.")


def complete(recipe: Recipe, data: ViewSet, *, pretrained: bool) -> Recipe:
    """The recipe with every default filled in, checked against the data."""
    shapes = data.view_shapes
    dims = np.atleast_1d(recipe.dims).tolist()
    if len(dims) not in (1, len(shapes)):
        raise InputError(f"`dims` has {len(dims)} values, but there are {len(shapes)} devices.")
    if recipe.freeze and not (pretrained or recipe.two_phase or callable(recipe.backbone)):
        raise InputError(
            "`freeze` needs a trained backbone: `load_weights()`, `load_weights(path)` or "
            "`two_phase=True`."
        )
    if recipe.two_phase and len(set(shapes)) > 1:
        raise InputError(f"`two_phase` needs views of one shape, but these are {shapes}.")
    if data.classes < 2:
        raise InputError("Training needs at least two classes, but the data has one.")
    vectors = _are_vectors(recipe, shapes, pretrained=pretrained)
    side = 1 if vectors else max(max(shape[:2]) for shape in shapes)
    shift = recipe.shift_pixels or 0
    _require(shift < side, "shift_pixels", f"below the {side} pixels of a view's side", shift)
    default_backbone = "resnet18" if pretrained else "mlp" if side <= _MLP_SIDE else "cnn"
    heads_only = recipe.freeze and not recipe.two_phase
    if heads_only and (recipe.flip or recipe.shift_pixels or recipe.jitter):
        raise InputError(
            "`freeze` sees each image once, so it takes no `flip`, `shift_pixels` or `jitter`."
        )
    if heads_only:
        kind = "heads"
    elif pretrained:
        kind = "fine-tuning"
    elif vectors:
        kind = "vectors"
    else:
        kind = recipe.backbone if isinstance(recipe.backbone, str) else default_backbone
    epochs, batch_size, learning_rate, epsilon_squared = _DEFAULTS.get(kind, _DEFAULTS["large"])
    if side > _SMALL_BATCH_SIDE and not heads_only:
        batch_size = 64
    steps = max(1, len(data.train) // (recipe.batch_size or batch_size))
    if kind == "vectors":
        epochs = min(epochs, math.ceil(_MOST_VECTOR_STEPS / steps))
    epochs = recipe.epochs or max(epochs, math.ceil(_FEWEST_DEFAULT_STEPS / steps))
    underfits = kind == "cnn" and epochs <= _FEW_EPOCHS and len(data.train) >= _MANY_IMAGES
    defaults = {
        "backbone": default_backbone,
        **_loss_default(recipe, epsilon_squared),
        "epochs": epochs,
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "shift_pixels": 0 if heads_only or underfits else side // 16,
        "jitter": _JITTER if kind == "vectors" else 0.0,
        # A head standardises each of its inputs, so heads alone have nothing to choose.
        "scaling": None if not vectors else "column" if heads_only else "auto",
        "shards": 1 if jax.default_backend() == "cpu" else jax.local_device_count(),
    }
    filled: dict[str, Any] = {k: v for k, v in defaults.items() if getattr(recipe, k) is None}
    return dataclasses.replace(recipe, dims=tuple(dims * (len(shapes) // len(dims))), **filled)


def _are_vectors(recipe: Recipe, shapes: tuple[tuple[int, ...], ...], *, pretrained: bool) -> bool:
    """Whether the views are vectors or images. What suits only the other kind is refused."""
    if (axes := {len(shape) for shape in shapes}) not in ({1}, {3}):
        raise InputError(
            f"Views must be all vectors, or all images (height, width, channels), not {shapes}."
        )
    if pretrained and (axes == {1} or callable(recipe.backbone)):
        raise InputError("Pretrained weights need images, and `backbone='resnet18'` or vgg11.")
    if axes == {3} and recipe.jitter:
        raise InputError("`jitter` is for views that are vectors: images take `shift_pixels`.")
    if axes == {3} and recipe.scaling:
        raise InputError("`scaling` is for views that are vectors, not for images.")
    if axes == {1} and (recipe.flip or recipe.shift_pixels):
        raise InputError("`flip` and `shift_pixels` are for images: vectors take `jitter`.")
    if axes == {1} and isinstance(recipe.backbone, str) and recipe.backbone != "mlp":
        raise InputError(f"`backbone={recipe.backbone!r}` is for images: vectors take mlp.")
    return axes == {1}


def schedule_of(recipe: Recipe) -> Schedule:
    """The schedule of a recipe that `complete` returned."""
    assert recipe.epochs and recipe.batch_size and recipe.learning_rate and recipe.shards
    return Schedule(
        epochs=recipe.epochs,
        batch_size=recipe.batch_size,
        learning_rate=recipe.learning_rate,
        shards=recipe.shards,
    )
