"""Networks that turn one device's images into vectors, chosen by name."""

from flax import nnx

from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.backbones.layers import Backbone
from taskcomm_jax.learning.backbones.porting import Weights
from taskcomm_jax.learning.backbones.resnet import ResNet18
from taskcomm_jax.learning.backbones.small import Cnn, Mlp
from taskcomm_jax.learning.backbones.vgg import Vgg11

_SMALL = {"mlp": Mlp, "cnn": Cnn}
_LARGE: dict[str, type[ResNet18 | Vgg11]] = {"resnet18": ResNet18, "vgg11": Vgg11}
BACKBONES = (*_SMALL, *_LARGE)
# What layouts and records call a user's module.
OWN = "own"
# Encoders with no backbone and no head take features, and are their adapters alone.
NONE = "none"


def check_backbone(name: str) -> None:
    """Refuse a name that is not a backbone's."""
    if name not in BACKBONES:
        raise InputError(f"Unknown `backbone` {name!r}: choose from {', '.join(BACKBONES)}.")


def make_backbone(
    name: str, shape: tuple[int, ...], rngs: nnx.Rngs, *, pretrained: bool = False
) -> Backbone:
    """A backbone with random weights, for images of shape (height, width, channels).

    With `pretrained` it has the layout of the ImageNet network, ready for `load_pretrained`.
    """
    check_backbone(name)
    if not pretrained:
        return _SMALL[name](shape, rngs) if name in _SMALL else _LARGE[name](shape, rngs)
    if name not in _LARGE:
        raise InputError(f"Pretrained weights need `backbone='resnet18'` or vgg11, not {name}.")
    if shape[2] not in (1, 3):
        raise InputError(f"Pretrained weights need grey or RGB images, not {shape[2]} channels.")
    return _LARGE[name](shape, rngs, pretrained=True)


def load_pretrained(backbone: Backbone, weights: Weights) -> None:
    """Fill a backbone that was made with `pretrained` from tensors in PyTorch's names."""
    assert isinstance(backbone, ResNet18 | Vgg11) and backbone.pretrained
    backbone.load(weights)
