"""An array of channels that remembers each draw's placement and each antenna's device.

Both are tags: integer arrays that broadcast to the channels. Whatever rearranges the channels
rearranges the tags alike. Any other result has unknown placements, never the old ones.

The placements (`groups`) tell confidence intervals which draws are correlated, so stale ones would
give wrong intervals. A shuffle in place also changes every view of the same memory. The array that
owns the memory therefore counts such shuffles, and a view's groups are valid only while that count
is the one at which they were set.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from taskcomm_jax.errors import InputError

_UNKNOWN = -1


def _moves_tags(method: Callable[..., Any]) -> Any:
    """A method of `ndarray` that only moves entries, applied to the tags too."""

    def follow(self: "Recorded", *args: Any, **kwargs: Any) -> Any:
        result = method(self, *args, **kwargs)
        if isinstance(result, Recorded):
            kwargs.pop("copy", None)
            kwargs.pop("out", None)
            result._tags = {
                name: _compact(method(np.broadcast_to(tag, self.shape), *args, **kwargs))
                for name, tag in self._valid_tags().items()
            }
        return result

    return follow


def _keeps_tags(method: Callable[..., Any]) -> Any:
    """A method of `ndarray` that leaves each entry in its place."""

    def keep(self: "Recorded", *args: Any, **kwargs: Any) -> Any:
        result = method(self, *args, **kwargs)
        if isinstance(result, Recorded):
            result._tags = self._valid_tags()
        return result

    return keep


class Recorded(np.ndarray):
    """Channels as (draws, rx, Σtx) or (draws, slots, rx, Σtx), with what their file tells of them.

    `groups` and `tx` follow indexing, reshaping, arithmetic, copying and pickling. Where they
    cannot, as in `np.concatenate`, they are None. Both can be assigned.
    """

    _tags: dict[str, np.ndarray]
    _shuffles = 0

    def __new__(
        cls, channels: ArrayLike, groups: Any = None, tx: Sequence[int] | None = None
    ) -> "Recorded":
        stack = np.asarray(channels).view(cls)
        stack.groups, stack.tx = groups, tx
        return stack

    @property
    def groups(self) -> np.ndarray | None:
        """An integer for each draw, the same for the draws of one placement."""
        tag = self._valid_tags().get("groups")
        if tag is None or self.ndim < 3 or tag.shape[1:] != (1,) * (self.ndim - 1):
            return None
        return None if (tag == _UNKNOWN).any() else np.broadcast_to(tag.ravel(), len(self))

    @groups.setter
    def groups(self, labels: Any) -> None:
        self._tags = {name: tag for name, tag in self._valid_tags().items() if name != "groups"}
        if labels is not None:
            numbers = _numbered(labels, len(self))
            self._tags["groups"] = numbers.reshape(-1, *(1,) * (self.ndim - 1))
        self._shuffles_when_tagged = self._owner()._shuffles

    @property
    def groups_lost(self) -> bool:
        """Whether it comes from grouped draws by a step that the groups could not follow."""
        return self.ndim > 2 and "groups" in self._tags and self.groups is None

    @property
    def tx(self) -> tuple[int, ...] | None:
        """Each device's antennas."""
        tag = self._valid_tags().get("tx")
        if tag is None or self.ndim < 2 or tag.shape[:-1] != (1,) * (self.ndim - 1):
            return None
        devices = np.broadcast_to(tag.ravel(), self.shape[-1]).tolist()
        runs = tuple(len(list(run)) for _, run in itertools.groupby(devices))
        return runs if len(runs) == len(set(devices)) else None

    @tx.setter
    def tx(self, tx: Sequence[int] | None) -> None:
        self._tags = {name: tag for name, tag in self._tags.items() if name != "tx"}
        if tx is not None:
            if sum(tx) != self.shape[-1]:
                raise InputError(f"tx adds up to {sum(tx)} antennas, not to {self.shape[-1]}.")
            devices = np.repeat(np.arange(len(tx), dtype=np.int32), tx)
            self._tags["tx"] = devices.reshape(*(1,) * (self.ndim - 1), -1)

    @property
    def pick_transmitters(self) -> bool:
        """Whether each draw takes a random choice of the transmitters as its devices."""
        return bool((self._tags.get("pick", np.zeros(1)) == 1).all())

    @pick_transmitters.setter
    def pick_transmitters(self, pick: bool) -> None:
        self._tags = {name: tag for name, tag in self._tags.items() if name != "pick"}
        if pick:
            self._tags["pick"] = np.ones((1,) * self.ndim, np.int32)

    __getitem__ = _moves_tags(np.ndarray.__getitem__)
    compress = _moves_tags(np.ndarray.compress)
    repeat = _moves_tags(np.ndarray.repeat)
    reshape = _moves_tags(np.ndarray.reshape)
    squeeze = _moves_tags(np.ndarray.squeeze)
    swapaxes = _moves_tags(np.ndarray.swapaxes)
    take = _moves_tags(np.ndarray.take)
    transpose = _moves_tags(np.ndarray.transpose)
    __copy__ = _keeps_tags(np.ndarray.__copy__)
    __deepcopy__ = _keeps_tags(np.ndarray.__deepcopy__)
    astype = _keeps_tags(np.ndarray.astype)
    copy = _keeps_tags(np.ndarray.copy)

    @property
    def real(self) -> Any:
        return _keeps_tags(lambda stack: np.asarray(stack).real.view(Recorded))(self)

    @real.setter
    def real(self, values: Any) -> None:
        np.asarray(self).real = values

    @property
    def imag(self) -> Any:
        return _keeps_tags(lambda stack: np.asarray(stack).imag.view(Recorded))(self)

    @imag.setter
    def imag(self, values: Any) -> None:
        np.asarray(self).imag = values

    def __array_finalize__(self, source: Any) -> None:
        """NumPy calls this for every derived array. Its groups are unknown until they are set."""
        self._tags = self._unknown() if "groups" in getattr(source, "_tags", ()) else {}
        self._shuffles_when_tagged = self._owner()._shuffles

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """Apply the ufunc to plain arrays, and keep the tags on which its operands agree."""
        outs = kwargs.get("out", ())
        kwargs = {name: _untagged(value) for name, value in kwargs.items()}
        result = getattr(ufunc, method)(*_untagged(inputs), **kwargs)
        for out, values in itertools.product(outs, inputs):
            if isinstance(out, Recorded) and np.shape(values) == out.shape:
                out._note_moved(..., values)
        if outs:
            return outs[0] if len(outs) == 1 else outs
        if method != "__call__" or not _could_be_channels(result):
            return result
        # A matrix product mixes the last two axes, and leaves the draws in place.
        axes = slice(-2 if ufunc.signature else None)
        stacks = [x for x in inputs if isinstance(x, Recorded)]
        stacks = [x for x in stacks if x.shape[axes] == result.shape[axes]] or stacks
        result = result.view(Recorded)
        for name, tag in (item for x in stacks for item in x._valid_tags().items()):
            tag = _compact(tag[(None,) * (result.ndim - tag.ndim)])
            mixed = ufunc.signature and tag.shape[-2:] != (1, 1)
            if mixed or not np.array_equal(result._tags.setdefault(name, tag), tag):
                result._tags[name] = np.full((1,) * result.ndim, _UNKNOWN)
        if ufunc.signature or _UNKNOWN in result._tags.get("tx", ()):
            result.tx = None
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """NumPy's functions that return a plain array must not drop the groups unseen."""
        result: Any = super().__array_function__(function, types, args, kwargs)
        plain = type(result) is np.ndarray and _could_be_channels(result)
        if plain and "groups" in self._tags and result.size >= self.size:
            result = result.view(Recorded)
            result._tags = result._unknown()
        return result

    def __setitem__(self, key: Any, values: Any) -> None:
        self._note_moved(key, values)
        np.asarray(self)[key] = values

    def sort(self, *args: Any, **kwargs: Any) -> None:
        """Sort in place, which voids the groups."""
        self._owner()._shuffles += 1
        super().sort(*args, **kwargs)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Recorded, (np.asarray(self),), self._valid_tags()

    def __setstate__(self, tags: Any) -> None:
        self._tags = tags

    def _note_moved(self, key: Any, values: Any) -> None:
        """Draws that are moved in place, as by a shuffle, void the groups of every view."""
        if isinstance(values, Recorded) and "groups" in self._tags and "groups" in values._tags:
            old = np.broadcast_to(self._valid_tags()["groups"], self.shape)[key]
            if (old != values._valid_tags()["groups"]).any():
                self._owner()._shuffles += 1

    def _owner(self) -> "Recorded":
        """The first `Recorded` in this chain of views, which keeps the count of shuffles."""
        return self.base._owner() if isinstance(self.base, Recorded) else self

    def _valid_tags(self) -> dict[str, np.ndarray]:
        """The tags, with the groups unknown if the draws were shuffled since those were set."""
        moved = "groups" in self._tags and self._shuffles_when_tagged != self._owner()._shuffles
        return self._tags | (self._unknown() if moved else {})

    def _unknown(self) -> dict[str, np.ndarray]:
        return {"groups": np.full((1,) * self.ndim, _UNKNOWN, np.int32)}


def _untagged(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_untagged, value))
    return np.asarray(value) if isinstance(value, Recorded) else value


def _could_be_channels(result: Any) -> bool:
    return isinstance(result, np.ndarray) and result.ndim > 2 and result.dtype.kind in "fc"


def _compact(tag: np.ndarray) -> np.ndarray:
    """The same tag, with length one on each axis that it does not vary along."""
    tag = np.asarray(tag)
    tag = np.asarray(tag[tuple(slice(None if stride else 1) for stride in tag.strides)])
    for axis in reversed(range(tag.ndim)):
        first = tag[(slice(None),) * axis + (slice(1),)]
        tag = first if (tag == first).all() else tag
    return tag.copy()


def _numbered(labels: Any, draws: int) -> np.ndarray:
    """Labels of any kind as numbers from 0, in order of first appearance."""
    given = np.asarray(labels, object)
    if given.size != draws or draws not in given.shape:
        raise InputError(
            f"groups needs one label for each of the {draws} draws, but has shape {given.shape}."
        )
    seen: dict[Any, int] = {}
    try:
        numbers = np.array([seen.setdefault(label, len(seen)) for label in given.flat], np.int32)
        if not any(label is None or label != label for label in seen):
            return numbers
    except (TypeError, ValueError):
        pass
    raise InputError("groups must be numbers or text, with none missing.")
