"""Copies tensors in PyTorch's names and layout into Flax layers."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.backbones.layers import ConvNorm

Weights = Mapping[str, np.ndarray]


def port(layer: ConvNorm, weights: Weights, conv: str, norm: str | None) -> None:
    """Fill a layer from the convolution and the batch norm with these names.

    A convolution's bias moves into the stored mean. Without a norm, ours only adds that bias.
    """
    height, width, inputs, outputs = layer.conv.kernel.shape
    kernel = _tensor(weights, f"{conv}.weight", (outputs, inputs, height, width))
    zeros = np.zeros(outputs, np.float32)
    if norm is None:
        scale, shift, mean, variance = zeros + 1, zeros, zeros, zeros + 1 - layer.norm.epsilon
    else:
        scale, shift, mean, variance = (
            _tensor(weights, f"{norm}.{part}", (outputs,))
            for part in ("weight", "bias", "running_mean", "running_var")
        )
    if f"{conv}.bias" in weights:
        mean = mean - _tensor(weights, f"{conv}.bias", (outputs,))
    layer.conv.kernel.set_value(jnp.asarray(kernel.transpose(2, 3, 1, 0)))
    for part, value in {"scale": scale, "bias": shift, "mean": mean, "var": variance}.items():
        getattr(layer.norm, part).set_value(jnp.asarray(value))


def _tensor(weights: Weights, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in weights:
        raise InputError(f"The weights have no tensor {name}: check that they fit `backbone`.")
    tensor = np.asarray(weights[name], np.float32)
    if tensor.shape != shape:
        raise InputError(
            f"The weights' {name} has shape {tensor.shape}, but this `backbone` needs {shape}."
        )
    if not np.isfinite(tensor).all():
        raise InputError(f"The weights' {name} holds a NaN or an infinity.")
    return tensor
