"""Decoding PNG, JPEG and other picture files to one common shape."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.images.source import Spool

# Naming the formats keeps Pillow from handing a disguised EPS file to Ghostscript.
FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
SUFFIXES = tuple(end for end, kind in Image.registered_extensions().items() if kind in FORMATS)
LARGEST_KEPT_SIDE = 256
SCALED_SIDE = 128
# What the largest 12-bit value becomes when 16 bits are scaled to 8.
_TWELVE_BIT_WHITE = 16
# Mid-grey hides neither dark nor light drawings on a transparent ground.
BACKGROUND = (128, 128, 128, 255)


class Picture(NamedTuple):
    """An encoded image, and what an error calls it."""

    name: str
    content: Path | bytes


def common_shape(pictures: Iterable[Picture], size: int | None) -> tuple[int, int, int]:
    """The (height, width, channels) to decode to, judged from the headers alone.

    Pictures that share one modest size keep it. They are grey only if all of them are.
    """
    sizes, channels = set(), 1
    for picture in pictures:
        with _opened(picture) as image:
            sizes.add((image.height, image.width))
            if Image.getmodebase(image.mode) != "L":
                channels = 3
    longest = max(map(max, sizes))
    if size is None and len(sizes) == 1 and longest <= LARGEST_KEPT_SIDE:
        return (*sizes.pop(), channels)
    if size is None:
        size = min(longest, SCALED_SIDE)
        warn(
            f"The images {'differ in size' if len(sizes) > 1 else 'are large'}, so all are scaled "
            f"to {size} × {size}; `size` sets another size."
        )
    return size, size, channels


def spool_pictures(pictures: Iterable[Picture], shape: tuple[int, int, int]) -> Spool:
    """Decode every picture once, which also finds the unreadable ones."""
    peaks_of_16_bit = set()

    def decoded(picture: Picture) -> np.ndarray:
        with _opened(picture) as image:
            pixels = _pixels(image, shape)
            if image.mode.startswith("I"):
                peaks_of_16_bit.add(pixels.max())
        return pixels[None]

    spool = Spool(map(decoded, pictures))
    if peaks_of_16_bit and max(peaks_of_16_bit) <= _TWELVE_BIT_WHITE:
        warn(
            "The 16-bit images use only their lowest 12 bits, so they are read as nearly black: "
            "scale them to reach 65535, or give them as an .npz."
        )
    return spool


@contextmanager
def _opened(picture: Picture) -> Iterator[Image.Image]:
    content = picture.content
    file = io.BytesIO(content) if isinstance(content, bytes) else content
    try:
        with Image.open(file, formats=FORMATS) as image:
            yield image
    except Image.UnidentifiedImageError as error:
        raise InputError(f"Cannot read {picture.name}: it is not an image.") from error
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        cause = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(f"Cannot read {picture.name}: {cause}.") from error


def _pixels(image: Image.Image, shape: tuple[int, int, int]) -> np.ndarray:
    height, width, channels = shape
    image.draft(None, (2 * max(shape), 2 * max(shape)))  # large JPEGs decode faster at part size
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        image = _eight_bits(image)
    if image.has_transparency_data:
        ground = Image.new("RGBA", image.size, BACKGROUND)
        image = Image.alpha_composite(ground, image.convert("RGBA"))
    image = image.convert("L" if channels == 1 else "RGB")
    return np.asarray(image.resize((width, height), Image.Resampling.BILINEAR)).reshape(shape)


def _eight_bits(image: Image.Image) -> Image.Image:
    """Pillow's own conversion would clip 16-bit and floating-point pixels, not scale them."""
    top = 1 if image.mode == "F" else 65535
    values = np.asarray(image)
    if not 0 <= values.min() <= values.max() <= top:
        raise ValueError(f"its pixels lie outside 0 to {top}")
    return Image.fromarray(np.rint(values * (255 / top)).astype(np.uint8))
