"""What the package writes: atomic, stamped, readable by others, and readable for good."""

import csv
import dataclasses
import errno
import json
from pathlib import Path
from types import SimpleNamespace

import feature_files as ff
import jax
import numpy as np
import pytest
import scipy.io

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import atomic_write
from taskcomm_jax.io.channels import load_channels
from taskcomm_jax.io.features import load_features, save_features
from taskcomm_jax.io.precoders import load_precoders, save_precoders
from taskcomm_jax.io.spreadsheet import write_csv
from taskcomm_jax.io.versioned import check_output, load_arrays, save_arrays

SAMPLES = Path(__file__).parents[1] / "samples"
NAMES = ("=1+1", "$x^2$ [red]", "../沙发 🛋")
FEATURES = Features(**ff.arrays() | {"dims": ff.DIMS}, class_names=NAMES, name="tiny set")
both_formats = pytest.mark.parametrize("suffix", [".npz", ".mat"])


def design(columns, draws=2):
    precoder = np.random.default_rng(0).normal(size=(draws, 4, columns, 2)) @ [1, 1j]
    counts = np.arange(draws)
    return SimpleNamespace(precoder=precoder, delta_r=counts / 2, steps=counts, status=counts)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "Disk full")])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    (path := tmp_path / "a.csv").write_text("old")
    with pytest.raises(type(failure)) as caught, atomic_write(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    assert getattr(caught.value, "filename", str(path)) == str(path)


def test_a_write_makes_folders_and_keeps_a_link(tmp_path):
    (link := tmp_path / "latest.png").symlink_to(tmp_path / "new" / "folder" / "a.png")
    with atomic_write(link) as temporary:
        assert temporary.suffix == ".png"
        temporary.write_text("new")
    assert link.is_symlink()
    assert link.read_text() == "new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.txt", r"\.npz or \.mat"), ("folder.npz", "is a folder"), ("file/a.npz", "not a folder")],
)
def test_bad_outputs_are_refused_before_any_work(tmp_path, name, cause):
    (tmp_path / "folder.npz").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name)


@both_formats
def test_stamp_as_other_programs_read_it(tmp_path, suffix):
    path, settings = tmp_path / f"a{suffix}", {"power": np.arange(2), "slots": range(2), "é": None}
    save_arrays(path, "results", {"method": np.array(NAMES, object)}, settings=settings)
    held = scipy.io.loadmat(path, squeeze_me=True) if suffix == ".mat" else dict(np.load(path))
    assert (held["format"], held["format_version"]) == ("results", 3)
    assert json.loads(str(held["versions"]))["jax"] == jax.__version__
    assert tuple(held["method"]) == NAMES
    arrays, read = load_arrays(path, "results")
    assert (
        read == json.loads(str(held["settings"])) == {"power": [0, 1], "slots": [0, 1], "é": None}
    )
    assert list(arrays) == ["method"]
    with pytest.raises(InputError, match="holds results, not features"):
        load_features(path)


@both_formats
def test_features_come_back(tmp_path, suffix):
    save_features(path := tmp_path / f"a{suffix}", FEATURES)
    data = ff.assert_reads(path)
    assert (data.class_names, data.name) == (NAMES, "tiny set")


@pytest.mark.filterwarnings("ignore:.*exact copies")
def test_own_square_features_need_no_flag_and_their_folder_opens(tmp_path):
    z, y = ff.arrays()["train_features"][:6], np.arange(6) % 3
    square = {"train_features": z, "train_labels": y, "test_features": z, "test_labels": y}
    save_features(tmp_path / "features.npz", dataclasses.replace(FEATURES, **square))
    (tmp_path / "test results.csv").write_text("method,accuracy\nmcr2,0.9\n")
    np.testing.assert_array_equal(load_features(tmp_path).test_features, z)


def test_own_mat_cut_between_variables_is_refused(tmp_path):
    save_features(path := tmp_path / "a.mat", FEATURES)
    whole = path.read_bytes()
    path.write_bytes(whole[: whole.index(b"test_features") - 48])
    assert scipy.io.whosmat(path)[-1][0] == "train_labels"
    with pytest.raises(InputError, match="truncated"):
        load_features(path, dims=ff.DIMS)


@both_formats
@pytest.mark.parametrize("columns", [3, 6])
def test_precoders_come_back(tmp_path, suffix, columns):
    found = design(columns)
    save_precoders(path := tmp_path / f"a{suffix}", found, width=3, mean=np.ones(3))
    np.testing.assert_array_equal(load_precoders(path), found.precoder)
    held = scipy.io.loadmat(path) if suffix == ".mat" else dict(np.load(path))
    np.testing.assert_array_equal(held["V"], found.precoder[..., :3])
    assert ("V_conj" in held) == (columns == 6)
    assert held["delta_r"].ravel().tolist() == [0, 0.5]
    with pytest.raises(InputError, match="holds precoders, not channels"):
        load_channels(path)


def test_users_own_precoders(tmp_path):
    v = design(3).precoder
    assert load_precoders(ff.save_v73(tmp_path / "a.mat", {"V": v[0]})).tolist() == [v[0].tolist()]
    for contents, cause in [
        ({"V": v * [[[1]], [[np.nan]]]}, "NaN in draw 1"),
        ({"V": v, "V_conj": v[:1]}, "V_conj .* has shape"),
        ({"W": v, "U": v}, "no precoder named V"),
        ({"V": v[None]}, r"not \(\[draws,\]"),
        ({"V": v, "format_version": 2}, "upgrade"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_precoders(ff.save_npz(tmp_path / "a.npz", contents))


def test_names_never_become_formulas(tmp_path):
    names = ["=cmd|' /C calc'!A0", "+1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "a;=1", 'b,"c"', "é"]
    write_csv(tmp_path / "a.csv", ["=name", "power"], [(name, -10.0) for name in names])
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "power"]
    safe = [f"'{name}" for name in names[:4]] + ["' =1", "' =1", "a;'=1", 'b,"c"', "é"]
    assert rows == [[name, "-10.0"] for name in safe]


@both_formats
def test_version_1_features(suffix):
    data = load_features(SAMPLES / f"features-v1{suffix}")
    assert (data.dims, data.name, data.class_names) == ((4, 2), "tiny", tuple(ff.NAMES))
    assert (data.train_features.shape, data.test_features.shape) == ((30, 6), (9, 6))
    assert data.train_features[0].tolist() == [1.78125, 2.125, 1.75, 1.984375, 1.796875, 1.8125]
    assert data.test_labels.tolist() == [1, 0, 1, 2, 2, 0, 2, 0, 1]


@both_formats
def test_version_1_precoders(suffix):
    """Made by `taskcomm design` for the sample features, with 2 + 2 antennas at 0 dBm."""
    path, data = SAMPLES / f"precoders-v1{suffix}", load_features(SAMPLES / "features-v1.npz")
    precoders, (arrays, settings) = load_precoders(path), load_arrays(path, "precoders")
    assert precoders.shape == (2, 4, 3)
    assert settings["tx"] == [2, 2]
    sent = (ff.packed(data.train_features) - arrays["mean"].ravel()) @ precoders.swapaxes(1, 2)
    watts = (abs(sent) ** 2).mean(1).reshape(2, 2, 2).sum(-1)
    np.testing.assert_allclose(watts, 1e-3, rtol=1e-4)
