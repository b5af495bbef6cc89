"""Mapping pixels of any numeric type to 8 bits, by the range of the training images."""

import numpy as np

from taskcomm_jax.errors import InputError, warn


def pixel_range(low: float, high: float, name: str) -> tuple[float, float]:
    """The values that become 0 and 255, given the least and the greatest training pixel."""
    if low >= 0 and 0.5 < high <= 1:
        return 0, 1
    if (low >= 0 and 127 < high <= 255) or not 0 < high - low < np.inf:
        return 0, 255
    span = f"from {low:.4g} to {high:.4g}"
    warn(f"{name} runs {span}; that range is mapped to 8 bits.")
    return low, high


def eight_bits(pixels: np.ndarray, low: float, high: float, name: str) -> np.ndarray:
    """`pixels` as uint8. Those a little outside the range are clipped, as test images' may be."""
    if not np.isfinite(pixels).all():
        raise InputError(f"{name} holds NaN or infinite pixels.")
    scaled = (pixels.astype(float) - low) * (255 / (high - low))
    if scaled.min() < -255 or scaled.max() > 2 * 255:
        raise InputError(
            f"{name} lies far outside the training images' range, {low:.4g} to {high:.4g}."
        )
    return np.rint(scaled.clip(0, 255)).astype(np.uint8)
