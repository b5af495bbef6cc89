"""safetensors, the way to bring tensors from PyTorch without pickling."""

import functools
import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax.numpy as jnp  # teaches NumPy bfloat16
import numpy as np
from safetensors import safe_open

from taskcomm_jax.io.containers.stored import (
    METADATA_NAMES,
    Stored,
    check_count,
    in_memory,
    unreadable,
)


def list_safetensors(path: Path, files: ExitStack) -> list[Stored]:
    """The tensors, and the metadata as JSON or as text with commas."""
    file: Any = files.enter_context(safe_open(path, framework="np"))
    names, variables = file.keys(), []
    check_count(len(names), path)
    for name in names:
        header = file.get_slice(name)
        if header.get_dtype().startswith(("F4", "F6_", "F8_")):
            variables.append(unreadable(name, path, "has floats of under 16 bits: save float32"))
        else:
            read = functools.partial(_tensor, file, name)
            variables.append(Stored(name, path, tuple(header.get_shape()), read))
    for name, text in (file.metadata() or {}).items():
        if name in METADATA_NAMES and name not in names:
            variables.append(in_memory(name, path, _parse_metadata(text)))
    return variables


def _tensor(file: Any, name: str) -> np.ndarray:
    tensor: np.ndarray = file.get_tensor(name)
    return tensor.astype(np.float32) if tensor.dtype == jnp.bfloat16 else tensor


def _parse_metadata(text: str) -> np.ndarray:
    try:
        return np.array(json.loads(text))
    except ValueError:
        return np.array([part.strip(" '") for part in text.strip("[]()").split(",")])
