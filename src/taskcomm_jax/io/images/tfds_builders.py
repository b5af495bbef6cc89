"""From a TFDS name to its prepared files: finding the folder, opening it, or preparing it.

TFDS keeps a data set in ROOT/NAME/CONFIG/VERSION, with no CONFIG if it has none. `data` may name
any of these folders, whereas the library's own search starts only at ROOT.
"""

import contextlib
import re
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from taskcomm_jax.data.text import listing, printable
from taskcomm_jax.errors import InputError

_INFO, _FEATURES = "dataset_info.json", "features.json"


class _Request(NamedTuple):
    """The parts of NAME/CONFIG:VERSION. A version may hold wildcards, as 1.*.* does."""

    text: str
    family: str
    config: str | None
    version: str | None


def prepared_builder(name: str, data: Path | None) -> Any:
    """The data set on disk. Only without `data` is a missing one downloaded and prepared."""
    try:
        import google_crc32c  # noqa: F401
        import tensorflow_datasets as tfds
    except ImportError as error:
        raise InputError('tfds: data sets need pip install ".[tfds]" in a clone.') from error
    try:
        parsed, options = tfds.core.naming.parse_builder_name_kwargs(name)
    except ValueError as error:
        raise InputError(
            f"'tfds:{printable(name)}' is not of the form tfds:NAME, tfds:NAME/CONFIG or "
            f"tfds:NAME/CONFIG:1.0.0."
        ) from error
    config, version = (str(options.pop(part, "")) or None for part in ("config", "version"))
    request = _Request(name, str(parsed), config, version)
    if data is not None:
        if options:
            raise InputError(f"A prepared data set takes no arguments, such as {listing(options)}.")
        if not data.is_dir():
            raise InputError(f"`data` must be a folder of TFDS, not the file {data}.")
        if (folder := _find(request, data)) is None:
            there = listing(_names_in(_home(request, data), request.family))
            raise InputError(f"{data} holds no prepared TFDS data set {name}. It holds {there}.")
        return _opened(request, folder)
    # A folder does not record a builder's arguments, so only its code can tell what they mean.
    roots = [] if options else map(Path, tfds.core.utils.file_utils.list_data_dirs())
    for root in roots:
        if (root / request.family).is_dir() and (folder := _find(request, root)):
            return _opened(request, folder)
    return _prepare(request)


def image_and_label_keys(info: Any, name: str) -> tuple[str, str]:
    """The names of the image and of its label: the supervised pair, or the only candidates."""
    from tensorflow_datasets import features

    fields = dict(info.features.items()) if isinstance(info.features, features.FeaturesDict) else {}
    keys = []
    for kind, usual in ((features.Image, "image"), (features.ClassLabel, "label")):
        found = [key for key, field in fields.items() if isinstance(field, kind)]
        preferred = [key for key in (*(info.supervised_keys or ()), usual) if key in found]
        if not preferred and len(found) != 1:
            raise InputError(
                f"tfds:{name} is not an image classification set: it has no single {usual} "
                f"among {listing(fields)}."
            )
        keys.append((preferred or found)[0])
    if len(fields[keys[0]].shape) != 3:
        raise InputError(f"tfds:{name} is not an image classification set: it holds animations.")
    return keys[0], keys[1]


def _find(request: _Request, data: Path) -> Path | None:
    """The folder of the newest version that matches. `_opened` checks what it really holds."""
    from tensorflow_datasets.core import Version

    if (data / _INFO).exists() or (data / _FEATURES).exists():
        return data
    home = _home(request, data)
    config = request.config or _default_config(request.family, home)
    versions = _versions(home / config) if config else []
    # `home` may belong to a set with no configs, or be the folder of one config.
    if not versions and (request.config is None or home.resolve().name != request.family):
        versions = _versions(home)
    matching = [v for v in versions if Version(v.name).match(request.version or "*.*.*")]
    return matching[-1] if matching else None


def _home(request: _Request, data: Path) -> Path:
    return data / request.family if (data / request.family).is_dir() else data


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if path.is_dir())


def _versions(folder: Path) -> list[Path]:
    """Oldest first. An unfinished preparation leaves a folder of another name, or an empty one."""
    named = [path for path in _subfolders(folder) if re.fullmatch(r"\d+\.\d+\.\d+", path.name)]
    filled = [path for path in named if any(path.glob("*"))]
    return sorted(filled, key=lambda path: [int(part) for part in path.name.split(".")])


def _names_in(home: Path, family: str) -> Iterable[str]:
    """What a folder holds, as TFDS would name it. A ROOT gives the data sets' names alone."""
    yield from (f"{family}:{version.name}" for version in _versions(home))
    for folder in _subfolders(home):
        if home.resolve().name == family:
            yield from (f"{family}/{folder.name}:{version.name}" for version in _versions(folder))
        elif _versions(folder) or any(map(_versions, _subfolders(folder))):
            yield folder.name


def _default_config(family: str, home: Path) -> str | None:
    """As in TFDS: that of the data set's code, or else the one that was noted beside its files."""
    from tensorflow_datasets.core import dataset_builder, registered

    with contextlib.suppress(registered.DatasetNotFoundError, ImportError):
        if config := registered.imported_builder_cls(family).default_builder_config:
            return config.name
    try:
        return dataset_builder.load_default_config_name(home)
    except (OSError, ValueError, AttributeError) as error:
        raise InputError(
            f"{home / '.config/metadata.json'} is damaged: name a config, as tfds:{family}/CONFIG."
        ) from error


def _opened(request: _Request, folder: Path) -> Any:
    import tensorflow_datasets as tfds

    def unreadable(file: str, cause: str) -> InputError:
        return InputError(
            f"Cannot read {file} in {folder} ({cause}): copy or prepare the data set again, "
            f"or upgrade tensorflow-datasets if a later one wrote it."
        )

    if not (folder / _INFO).is_file():
        raise unreadable(_INFO, "it is missing")
    # TFDS checks little, so a damaged description fails wherever it is first used, in any way.
    try:
        stored = tfds.core.dataset_info.read_proto_from_builder_dir(folder)
        if not (stored.name and stored.version and stored.splits):
            raise ValueError("it lacks the name, the version or the splits")
        version = tfds.core.Version(stored.version)
    except Exception as error:
        raise unreadable(_INFO, _first_line(error)) from error
    if (
        stored.name != request.family
        or request.config not in (None, stored.config_name)
        or not version.match(request.version or "*.*.*")
    ):
        held = f"{stored.name}/{stored.config_name}".removesuffix("/")
        raise InputError(f"{folder} holds {printable(held)}:{version}, not {request.text}.")
    if not stored.HasField("features"):
        if not (folder / _FEATURES).is_file():
            raise unreadable(_FEATURES, "it is missing")
        try:
            tfds.features.FeatureConnector.from_config(str(folder))
        except Exception as error:
            raise unreadable(f"{_FEATURES} or its .labels.txt", _first_line(error)) from error
    try:
        return tfds.builder_from_directory(folder)
    except Exception as error:
        raise unreadable(_INFO, _first_line(error)) from error


def _prepare(request: _Request) -> Any:
    import tensorflow_datasets as tfds

    from taskcomm_jax.io.transfer import diagnose

    name, family = request.text, request.family
    if family not in tfds.list_builders(with_community_datasets=False):
        raise InputError(f"tensorflow-datasets has no data set named {family}.")
    tensorflow = find_spec("tensorflow") is not None
    # Preparing runs each data set's own code, which may fail in any way.
    try:
        configs = tfds.builder_cls(family).builder_configs
        if request.config is not None and request.config not in configs:
            others = f"only {listing(configs)}" if configs else "nor any other"
            raise InputError(f"tfds:{family} has no config '{request.config}', {others}.")
        builder = tfds.builder(name, file_format="tfrecord" if tensorflow else "array_record")
        image_and_label_keys(builder.info, name)
        if not tensorflow and (_is_the_librarys(builder) or not find_spec("array_record")):
            raise ImportError("that needs TensorFlow")
        builder.download_and_prepare()
    except InputError:
        raise
    except Exception as error:
        cause = diagnose(error).cause
        if not tensorflow and "tensorflow" in cause.lower() and isinstance(error, ImportError):
            raise InputError(
                f"Cannot prepare tfds:{name} ({cause}): pip install tensorflow, or run "
                f"tfds.builder({name!r}).download_and_prepare() where TensorFlow and the network "
                f"are at hand, and give its data folder with `data`."
            ) from error
        raise InputError(f"Cannot prepare tfds:{name}: {cause}.") from error
    return builder


def _is_the_librarys(builder: Any) -> bool:
    """The library's own sets unpack and encode with TensorFlow, but only after the download."""
    modules = (kind.__module__.split(".") for kind in type(builder).__mro__)
    return any(parts[0] == "tensorflow_datasets" and parts[1] != "core" for parts in modules)


def _first_line(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return printable(str(error).strip().partition("\n")[0].rstrip(".: ")) or type(error).__name__
