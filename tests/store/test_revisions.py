"""Revisions: each stands for fixed numbers, and a folder never mixes or pairs two of them."""

import dataclasses
import functools
import json
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from impaired import EVERYTHING
from scheme_cases import FAMILIES
from sweep_cases import LINK, MIRRORED, diagonal, draws_of, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.errors import InputError
from taskcomm_jax.runtime import declarations
from taskcomm_jax.schemes.linear import given_functions
from taskcomm_jax.schemes.named import as_method, method_names, one_hot_labels
from taskcomm_jax.simulation import metrics
from taskcomm_jax.simulation.keys import Stream, draw_key
from taskcomm_jax.simulation.pipeline import NOISE_REVISION
from taskcomm_jax.store.files import load_records
from taskcomm_jax.study import fingerprinting

# Each method's revision, and its accuracy, NMSE and ΔR over 16 draws. If a change moves these
# numbers, raise the method's revision with them, so that users' folders compute anew.
PINNED = {
    "mcr2": (2, 0.9355, 0.2374, 1.4419),
    "mcr2-bca": (1, 0.9375, 0.2361, 1.4417),
    "lmmse": (2, 0.9365, 0.2383, 1.4235),
    "iwf": (1, 0.8066, 0.3322, 0.6938),
    "random": (1, 0.8174, 0.3403, 0.7591),
    "none": (1, 0.8350, 0.3297, 0.7653),
    "min-error": (2, 0.9648, 0.2136, 1.3525),
    "min-error-linear": (2, 0.9395, 0.2406, 1.4014),
    "discriminant-gain": (1, 0.9268, 0.2390, 1.4362),
    "pairwise-map": (1, 0.9346, 0.2509, 1.3403),
    "label-reference": (1, 0.9971, 0.0740, 2.1847),
}
# A training's last digits depend on the machine, so these have no numbers here.
TRAINED = {"blind", "lmmse-nac", "unfolded", *FAMILIES}


@pytest.mark.parametrize("name", sorted(set(method_names()) - TRAINED))
def test_a_methods_revision_stands_for_its_numbers(name):
    revision, *numbers = PINNED[name]
    function = next(iter(given_functions(as_method(name)).values()))
    assert declarations.declaration_of(function).revision == revision
    row = small_sweep(name, draws=16).table().iloc[0]
    np.testing.assert_allclose([row.accuracy, row.nmse, row.delta_r], numbers, atol=3e-3)


def test_the_revision_of_the_noise_stands_for_the_estimates_too():
    found = [small_sweep(draws=16, **csi).table() for csi in ({"pilots": 4}, {"csi_error": 0.1})]
    numbers = [table[["accuracy", "csi_nmse"]].iloc[0] for table in found]
    np.testing.assert_allclose(numbers, [[0.7002, 0.5686], [0.7998, 0.0994]], atol=1e-3)
    assert NOISE_REVISION == 1


@pytest.mark.slow
def test_the_revision_of_the_noise_stands_for_the_faults_and_the_robust_receiver_too():
    table = small_sweep(draws=16, vary={"robust_receiver": [False, True]}, **EVERYTHING).table()
    expected = [[0.6611, 0.5431], [0.6846, 0.4559]]
    np.testing.assert_allclose(table[["accuracy", "nmse"]], expected, atol=2e-3)
    assert NOISE_REVISION == 1


@pytest.mark.parametrize(
    ("model", "entry"),
    [
        (tc.channels.rician, 0.3613 - 0.2871j),
        (tc.channels.rayleigh, 0.4678 - 0.0551j),
        (tc.channels.tdl, 0.2279 + 0.3074j),
        (tc.channels.cdl, -0.1394 - 0.5299j),
    ],
)
def test_a_seeds_channels_never_change(model, entry):
    channel = model(draw_key(np.uint32(0), Stream.CHANNEL, 3), LINK)
    assert channel.ravel()[5] == pytest.approx(entry, abs=2e-4)


def revise(monkeypatch, function):
    declared = declarations.declaration_of(function)
    revised = dataclasses.replace(declared, revision=declared.revision + 1)
    monkeypatch.setitem(declarations._DECLARED, id(function), (function, revised))


def test_a_revised_method_is_set_aside_whole_and_computed_anew(tmp_path, monkeypatch):
    old = small_sweep({"none": "none", "mine": diagonal}, power_dbm=[-5, 0], out=tmp_path)
    saved = (tmp_path / "draws.npz").read_bytes()
    revise(monkeypatch, tc.precoders.none)
    with pytest.warns(UserWarning, match="draws of 'none' .* now in draws-superseded.npz"):
        new = small_sweep("none", draws=16, out=tmp_path)
    assert (tmp_path / "draws-superseded.npz").read_bytes() == saved
    table = tc.load_results(tmp_path).table()
    assert list(zip(table.method, table.draws, strict=True)) == [("mine", 48)] * 2 + [("none", 16)]
    small_sweep("none", draws=20, out=tmp_path)  # From then on, it resumes.

    with pytest.raises(InputError, match="has changed with the libraries' versions"):
        tc.merge_results(old, new)
    both = tc.merge_results(old.rename("method", {"none": "earlier"}), new)
    assert not both.difference("none", "earlier").paired.any()
    assert both.difference("none", "mine").paired.all()


def test_methods_that_met_other_noise_are_not_paired(tmp_path, monkeypatch):
    small_sweep({"none": "none", "mine": diagonal}, out=tmp_path)
    monkeypatch.setattr(fingerprinting, "NOISE_REVISION", 2)
    with pytest.warns(UserWarning, match="draws of 'mine'"):
        small_sweep({"mine": diagonal}, out=tmp_path)
    assert not tc.load_results(tmp_path).difference("mine", "none").paired.any()


@pytest.mark.parametrize("fitted", [False, True])
def test_a_function_that_calls_a_changed_kernel_is_not_refused(fitted, tmp_path, monkeypatch):
    kernel = {"scale": 1.0}

    def mine(*system):
        return kernel["scale"] * diagonal(*system)

    method = tc.Method(fit=lambda *_: tc.Method(mine)) if fitted else mine
    before = draws_of(small_sweep({"mine": method}, draws=16, out=tmp_path))
    monkeypatch.setattr(fingerprinting, "source_digest", lambda: "a release with the same kernel")
    small_sweep({"mine": method}, draws=20, out=tmp_path)
    assert not (tmp_path / "draws-superseded.npz").exists()

    kernel["scale"] = 0.5
    with pytest.raises(InputError, match="another method"):  # Within a release, the user did that.
        small_sweep({"mine": method}, out=tmp_path)
    monkeypatch.setattr(fingerprinting, "source_digest", lambda: "a release with another kernel")
    with pytest.warns(UserWarning, match="draws-superseded.npz"):
        grown = small_sweep({"mine": method}, out=tmp_path)
    np.testing.assert_array_equal(draws_of(grown), draws_of(small_sweep({"mine": method})))
    kept = tc.load_results(tmp_path / "draws-superseded.npz")
    np.testing.assert_array_equal(draws_of(kept)[:16], before)


def test_across_releases_a_merge_judges_a_users_function_by_its_draws(monkeypatch):
    earlier = small_sweep({"mine": diagonal})
    monkeypatch.setattr(fingerprinting, "source_digest", lambda: "a later release")
    rewritten = {"mine": lambda *system: 2 * diagonal(*system) / 2}
    assert tc.merge_results(earlier, small_sweep(rewritten, draws=64)).table().draws[0] == 64
    with pytest.warns(UserWarning, match="nothing shows that it gives the same numbers"):
        tc.merge_results(earlier, small_sweep(rewritten, power_dbm=0))
    with pytest.raises(InputError, match="another method"):
        tc.merge_results(earlier, small_sweep({"mine": lambda *system: diagonal(*system) / 2}))


@pytest.mark.parametrize("function", [tc.receivers.map_classifier, one_hot_labels])
def test_a_fitted_method_is_revised_with_what_it_uses(function, tmp_path, monkeypatch):
    small_sweep("label-reference", draws=16, out=tmp_path)
    revise(monkeypatch, function)
    with pytest.warns(UserWarning, match="draws of 'label-reference'"):
        small_sweep("label-reference", draws=16, out=tmp_path)


def test_a_revised_metric_is_measured_again_at_the_sweeps_points(tmp_path, monkeypatch):
    small_sweep(power_dbm=[-5, 0], metrics="ece", out=tmp_path)
    revise(monkeypatch, metrics.ece)
    with pytest.warns(UserWarning, match="draws of 'ece'"):
        small_sweep(power_dbm=0, metrics="ece", out=tmp_path)
    assert tc.load_results(tmp_path).table().ece.isna().tolist() == [True, False]
    assert tc.load_results(tmp_path / "draws-superseded.npz").table().ece.notna().all()


def scaled(key, stats, link, channel, gain=1.0, spare=2):
    return gain * diagonal(key, stats, link, channel)


def own_channel(key, link, spread=0.25):
    return spread * jax.random.normal(key, (link.rx, sum(link.tx)), complex)


@pytest.mark.filterwarnings("ignore:.*have no total interval")
def test_a_version_2_folder_of_users_functions_resumes(tmp_path):
    sample = Path(__file__).parents[1] / "samples" / "results-v2-own"
    folder, saved = shutil.copytree(sample, tmp_path / "out"), load_records(sample)
    fingerprint = saved.fingerprints["method"]["scaled"]
    assert fingerprint.defaults == {"precoder": {"spare": "2"}}
    assert [json.loads(probe)["keywords"]["gain"] for probe in fingerprint.traces] == [1]
    assert saved.takes("own", "spread") and not saved.takes("rician", "spread")
    assert {point["method"] for point, run in saved.runs.items() if run.fit} == {"fitted"}

    loaded = functools.partial(tc.receivers.map_classifier, loading=0.1)
    methods = {
        "none": "none",
        "scaled": scaled,
        "fitted": tc.Method(diagonal, fit=lambda *_: loaded),
    }
    methods["sent"] = tc.Method(tc.precoders.none, features=MIRRORED)
    channels = {"rician": tc.channels.rician, "own": own_channel, "stack": fading(4)}
    options = {"channel": channels, "vary": {"gain": [1.0]}, "draws": 4, "equal_power": True}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*other (library versions|versions of the libraries)")
        resumed = small_sweep(methods, out=folder, **options)
    np.testing.assert_allclose(resumed.table().accuracy, tc.load_results(sample).table().accuracy)
    # Another JAX may trace users' functions differently, and their points are then computed anew.
    # So are those of "fitted", whose trace holds a kernel of the classifier that has since changed.
    runs = load_records(folder).runs
    kept = [run.correct is None for point, run in runs.items() if point["method"] != "fitted"]
    assert all(kept) if saved.versions["jax"] == jax.__version__ else any(kept)
