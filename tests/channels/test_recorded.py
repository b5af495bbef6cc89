"""Stacks of channels: their groups and devices, the checks, cropping and the warnings."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

from taskcomm_jax.channels.recorded import Recorded, as_stack, cropped, warn_if_unsuited
from taskcomm_jax.errors import InputError
from taskcomm_jax.system.link import Link

TX = (2, 2, 2)
LINK = Link(tx=TX, rx=5)
H = (np.random.default_rng(0).normal(size=(12, 5, 6, 2)) @ [1, 1j]).astype(np.complex64)
GROUPS = np.arange(12) // 4


def grouped():
    """Every entry of a draw has the size of its group plus one, so the truth can be read off."""
    return Recorded(H / abs(H) * (GROUPS + 1.0)[:, None, None], GROUPS, TX)


def scaled_in_place(h):
    h *= -1
    h[:, 0] *= 1j
    h[:4] = h[3::-1]
    return h


FOLLOWED = {
    "slice": lambda h: h[:7],
    "step": lambda h: h[::-3],
    "mask": lambda h: h[h[:, 0, 0].real > 0],
    "list": lambda h: h[[11, 0, 5, 0]],
    "one": lambda h: h[9][None],
    "antennas": lambda h: h[:, :4],
    "as many antennas as draws": lambda h: h[3:8].transpose(1, 0, 2)[::-1].swapaxes(0, 1),
    "product": lambda h: h * 1e3 / np.float64(1e3),
    "outer product": lambda h: np.ones((2, 1, 1)) * h[:, None],
    "normalised": lambda h: h / np.linalg.norm(h, axis=(1, 2), keepdims=True) ** 0,
    "parts": lambda h: h.real + 1j * h.imag,
    "conj": lambda h: h.conj(),
    "in place": scaled_in_place,
    "astype": lambda h: h.astype(np.complex64),
    "copy": lambda h: copy.deepcopy(copy.copy(h.copy())),
    "pickle": lambda h: pickle.loads(pickle.dumps(h[2:])),
    "slots": lambda h: h.reshape(6, 2, 5, 6),
    "take": lambda h: np.take(h, [8, 1], axis=0),
    "repeat": lambda h: np.repeat(np.flip(h, 0), 2, axis=0),
}


@pytest.mark.parametrize("change", FOLLOWED)
def test_groups_and_devices_follow(change):
    h = FOLLOWED[change](grouped())
    np.testing.assert_array_equal(
        h.groups + 1, abs(np.asarray(h)).reshape(len(h), -1)[:, 0].round()
    )
    assert h.tx == TX


def shuffled(h):
    np.random.default_rng(0).shuffle(h[:10])
    return h


@pytest.mark.parametrize(
    "change",
    [
        shuffled,
        lambda h: np.concatenate([h, h]),
        lambda h: np.roll(h, 1, 0),
        lambda h: np.fft.fft(h, axis=0),
        lambda h: h + h[::-1],
        lambda h: np.add(h, h[::-1], out=h),
        lambda h: np.sort(h, axis=0),
        lambda h: h.sort(axis=0) or h,
        lambda h: h[2:7].swapaxes(0, 1),
        lambda h: h.reshape(4, 3, 5, 6),
    ],
)
def test_groups_that_cannot_follow_are_dropped_aloud(change):
    h = change(grouped())
    assert h.groups is None
    with pytest.warns(UserWarning, match="pass groups"):
        as_stack(h, LINK)
    h.groups = np.arange(len(h)) // 2
    assert as_stack(h[:3], LINK).groups.tolist() == [0, 0, 1]


def test_devices_follow_the_columns():
    h = grouped()
    assert (h[..., :3].tx, h[..., ::2].tx, h[..., [0, 2, 1]].tx) == ((2, 1), (1, 1, 1), None)
    mixed = np.ones((3, 5)) @ h @ np.ones((6, 6))
    assert (mixed.tx, mixed.groups.tolist()) == (None, GROUPS.tolist())


def test_it_serves_as_a_plain_array():
    h = Recorded(H, GROUPS, TX)
    assert type(h.sum()) is type(h[0, 0, 0]) is np.complex64
    assert {type(x) for x in (h.mean(0), h.std(1), np.sum(h, 2, keepdims=True))} == {np.ndarray}
    np.testing.assert_array_equal(jax.jit(lambda x: 2 * x)(h), 2 * H)


@pytest.mark.parametrize(
    "labels",
    [list("bbac"), [7.5, 7.5, -1, 0], np.array([[3], [3], [1], [2]]), pd.Series(list("bbac"))],
)
def test_given_groups_override_and_are_numbered_as_they_appear(labels):
    stack = as_stack(grouped()[:4], LINK, labels)
    assert (stack.groups.tolist(), stack.groups.dtype, stack.tx) == ([0, 0, 1, 2], np.int32, TX)


def test_groups_by_default():
    assert as_stack(grouped()[::-4], LINK).groups.tolist() == [0, 1, 2]
    assert as_stack(H, LINK).groups.tolist() == list(range(12))
    assert as_stack(H[[0, 0, 1, 2, 2, 2]], LINK).groups.tolist() == [0, 0, 1, 2, 2, 2]
    assert as_stack(grouped()[5], LINK).groups.tolist() == [0]


@pytest.mark.parametrize(
    ("channels", "groups", "cause"),
    [
        (Recorded(H, tx=(1,) * 6), None, "6 transmitters of 1 antenna, but `tx` is 2,2,2"),
        (H[..., :4], None, "4 transmit antennas"),
        (0 * H, None, "zero throughout"),
        (H * np.where(GROUPS, np.nan, 1)[:, None, None], None, "NaN or infinity in draw 4"),
        ((H.real, H.imag), None, "pair of real arrays"),
        ([H[0], H[1, :3]], None, "rows of one length"),
        (np.ma.masked_greater(H.real, 1), None, "NaN"),
        (H.astype(str), None, "must be numbers"),
        (H, GROUPS[1:], "each of the 12 draws"),
        (H, GROUPS.reshape(3, 4), "each of the 12 draws"),
        (H[:2], [1, np.nan], "none missing"),
        (H[:2], pd.array(["a", None]), "none missing"),
    ],
)
def test_refusals(channels, groups, cause):
    with pytest.raises(InputError, match=cause):
        as_stack(channels, LINK, groups)


def test_cropping():
    stack = as_stack(H.reshape(4, 3, 5, 6), LINK)
    part = cropped(stack, Link(tx=(1, 2, 1), rx=4, slots=2))
    np.testing.assert_array_equal(part, H.reshape(4, 3, 5, 6)[:, :2, :4][..., [0, 2, 3, 4]])
    view = cropped(stack, Link(tx=(2, 1), rx=4))
    assert (type(view), view.shape, np.shares_memory(view, H)) == (np.ndarray, (4, 1, 4, 3), True)
    for change in ({"tx": (3, 1)}, {"tx": (1,) * 4}, {"rx": 6}, {"slots": 4}):
        with pytest.raises(InputError, match=f"`{next(iter(change))}` cannot be"):
            cropped(stack, LINK.replace(**change))


def test_one_warning_for_what_no_link_uses():
    stack = as_stack(H.reshape(4, 3, 5, 6), LINK)
    warn_if_unsuited(stack, [LINK, LINK.replace(rx=2, slots=3)])
    with pytest.warns(UserWarning, match="4 of the 5 receive.* 1 of the 3 slots") as caught:
        warn_if_unsuited(stack, [LINK.replace(rx=2), LINK.replace(rx=4)])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("scale", "noise_dbm", "snr_db"), [(1e-6, -10, -102), (1, -130, 138), (1e-200, 0, -3992)]
)
def test_absurd_snr_warns(scale, noise_dbm, snr_db):
    """Three devices at 0 dBm, each with a gain of two, give 7.8 dBm."""
    link = LINK.replace(noise_dbm=noise_dbm)
    stack = as_stack(np.full((4, 5, 6), scale * (1 + 1j)), link)
    with pytest.warns(UserWarning, match=f"is {snr_db} dB.*`noise_dbm`"):
        warn_if_unsuited(stack, [link.replace(power_dbm=-20), link])


@pytest.mark.parametrize("power_dbm", [-40, 40, (-100, 0, 10)])
def test_matching_units_do_not_warn(recwarn, power_dbm):
    link = LINK.replace(power_dbm=power_dbm)
    warn_if_unsuited(as_stack(H * [0, 0, 1, 1, 1, 1], link), [link])
    warn_if_unsuited(as_stack(1e-6 * H, link), [link.replace(noise_dbm=-130)])
    assert not recwarn
