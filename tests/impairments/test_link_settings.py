"""The impairments as fields of `Link`: their checks, and the link as a pytree."""

import copy
import pickle

import jax
import numpy as np
import pytest
from impaired import EVERYTHING

import taskcomm_jax as tc

IMPAIRED = tc.Link(tx=(2, 1), rx=3, slots=2, subcarriers=True, **EVERYTHING)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    np.testing.assert_allclose(jax.tree.leaves(first), jax.tree.leaves(second), rtol=1e-6)


def test_an_ideal_link_has_three_leaves_however_its_impairments_were_turned_off():
    off = {name: getattr(tc.Link(), name) for name in EVERYTHING}
    zeros = {"bad_views": 0, "dropout": np.float32(0), "phase_noise_deg": 0, "subcarriers": False}
    for link in (tc.Link(**off), tc.Link(**zeros), tc.Link(**EVERYTHING).replace(**off)):
        assert link.impairments == () and len(jax.tree.leaves(link)) == 3
        assert_same(link, tc.Link())
        assert repr(link) == repr(tc.Link())


def test_a_level_of_zero_decibels_is_a_setting():
    assert tc.Link(interference_db=0, clip_db=0).impairments == ("clip_db", "interference_db")


def test_each_impairment_that_is_set_is_one_leaf_in_the_order_in_which_it_acts():
    link = tc.Link(**dict(reversed(EVERYTHING.items())))
    assert link.impairments == tuple(EVERYTHING)
    assert jax.tree.leaves(link)[3:] == list(EVERYTHING.values())


def test_the_values_are_traced_but_not_which_are_set():
    links = [tc.Link(clip_db=3), tc.Link(clip_db=6.5), tc.Link(adc_bits=3)]
    first, same, *others = map(jax.tree.structure, [*links, tc.Link(clip_db=3, subcarriers=True)])
    assert first == same and first not in others


@pytest.mark.parametrize("link", [IMPAIRED, tc.Link(), tc.Link(subcarriers=True)])
@pytest.mark.parametrize(
    "copied",
    [
        lambda link: pickle.loads(pickle.dumps(link)),
        copy.deepcopy,
        tc.Link.replace,
        jax.jit(tc.Link.replace),
        lambda link: eval(repr(link), {"Link": tc.Link, "array": np.array}),
    ],
    ids=["pickle", "deepcopy", "replace", "jit", "repr"],
)
def test_a_copy_keeps_every_setting(link, copied):
    assert_same(copied(link), link)
    assert copied(link).subcarriers == link.subcarriers


def test_replace_changes_one_impairment_and_checks_it():
    changed = IMPAIRED.replace(adc_bits=5, dropout=0)
    assert (changed.adc_bits, changed.dropout, changed.clip_db, IMPAIRED.adc_bits) == (5, 0, 2, 3)
    assert set(IMPAIRED.impairments) - set(changed.impairments) == {"dropout"}
    with pytest.raises(tc.InputError, match="`bad_views` must be"):
        IMPAIRED.replace(bad_views=3)


def test_vmap_makes_and_takes_a_batch_of_levels():
    link, levels = tc.Link(tx=(1,), power_dbm=30, real=True), np.array([-20.0, 0.0, 20.0])
    links, signal = jax.vmap(lambda x: link.replace(clip_db=x))(levels), np.full((1, 1, 1), 3.0)
    sent = jax.vmap(tc.impairments.amplifier, (None, 0))(signal, links)
    np.testing.assert_allclose(sent.ravel(), [0.1, 1, 3], rtol=1e-5)
    with pytest.raises(tc.InputError, match=r"link\."):
        tc.impairments.amplifier(signal, links)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bad_views": 3}, "`bad_views` must be a probability from 0 to 1, .* not 3"),
        ({"dropout": -0.1}, "`dropout` must be a probability"),
        ({"dropout": np.nan}, "`dropout` must be a probability"),
        ({"dropout": [0.1, 0.2]}, r"`dropout` must be .* not \[0.1, 0.2\]"),
        ({"adc_bits": 0}, "`adc_bits` must be a whole number of bits from 1 to 32, not 0"),
        ({"adc_bits": 2.5}, "`adc_bits` must be a whole number"),
        ({"adc_bits": True}, "`adc_bits` must be a whole number"),
        ({"feedback_bits": 0}, "`feedback_bits` must be a whole number"),
        ({"feedback_bits": 33}, "`feedback_bits` must be a whole number"),
        ({"clip_db": np.inf}, "`clip_db` must be from -100 to 100 dB"),
        ({"interference_db": "3"}, "`interference_db` must be .* not '3'"),
        ({"phase_noise_deg": -1}, "`phase_noise_deg` must be a standard deviation"),
        ({"phase_offset_deg": 361}, "`phase_offset_deg` must be a standard deviation"),
        ({"rapp_smoothness": 2}, "needs `clip_db`"),
        ({"rapp_smoothness": 0, "clip_db": 3}, "`rapp_smoothness` must be from 0.1"),
        ({"real": True, "phase_noise_deg": 5}, "`phase_noise_deg` needs complex signals"),
        ({"real": True, "phase_offset_deg": 5}, "`phase_offset_deg` needs complex signals"),
        ({"real": True, "subcarriers": True}, "`subcarriers` needs complex signals"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, message):
    with pytest.raises(tc.InputError, match=message):
        tc.Link(**settings)
