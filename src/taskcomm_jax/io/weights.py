"""Pretrained backbone weights, from a safetensors file or the Hugging Face hub."""

import os
from pathlib import Path

import numpy as np

from taskcomm_jax.errors import InputError

HUB_MODEL = "timm/resnet18.a1_in1k"
HUB_REVISION = "491b427b45c94c7fb0e78b5474cc919aff584bbf"
_HUB_FILE = "model.safetensors"


def load_weights(path: str | os.PathLike[str] | None = None) -> dict[str, np.ndarray]:
    """Read pretrained weights for an image backbone.

    Args:
        path: a safetensors file of a timm or torchvision resnet18, vgg11 or vgg11_bn. Without it, a
            fixed revision of timm/resnet18.a1_in1k is fetched once from the hub, which needs the
            extra `pretrained`.

    Returns:
        Tensors by their PyTorch names, for the `weights` of `learning.train_encoders`.
    """
    import jax  # noqa: F401  It teaches NumPy the bfloat16 that such files may hold.
    from safetensors import SafetensorError
    from safetensors.numpy import load_file

    file = _fetch() if path is None else Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"`load_weights(path)` names {file}, which is not a file.")
    try:
        tensors = load_file(file)
    except (SafetensorError, TypeError) as error:
        raise InputError(
            f"{file} is not a safetensors file: convert a PyTorch state dict with "
            f"safetensors.torch.save_file."
        ) from error
    # A model that was wrapped for several GPUs has this prefix on every name.
    return {name.removeprefix("module."): tensor for name, tensor in tensors.items()}


def _fetch() -> Path:
    try:
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise InputError(
            '`load_weights()` needs an extra: pip install ".[pretrained]" in a clone.'
        ) from error
    try:  # The hub's client retries, and shows its own progress.
        return Path(hf_hub_download(HUB_MODEL, _HUB_FILE, revision=HUB_REVISION))
    except Exception as error:  # Its failures come from several HTTP libraries.
        from taskcomm_jax.io.transfer import diagnose

        cause = f"{type(error).__name__}: {diagnose(error).cause}"
        raise InputError(
            f"Could not fetch {HUB_MODEL} ({cause}): download "
            f"https://huggingface.co/{HUB_MODEL}/resolve/{HUB_REVISION}/{_HUB_FILE} "
            f"and read it with `load_weights(path)`."
        ) from error
