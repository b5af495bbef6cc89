"""Channel files: containers, layouts and refusals."""

import itertools

import feature_files as ff
import numpy as np
import pytest
import safetensors.numpy
import scipy.io

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.channels import load_channels

TX = (2, 2, 2)


def random(*shape):
    return (np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


H = random(7, 5, 6)


@pytest.fixture
def saved(tmp_path):
    def save(array, name="h.npz", variable="H"):
        path = tmp_path / name
        writers = {"h.npz": ff.save_npz, "v7.mat": scipy.io.savemat, "v73.mat": ff.save_v73}
        writers.get(name, ff.save_hdf5)(path, {variable: array, "carrier_hz": np.array(3.5e9)})
        return path

    return save


@pytest.mark.parametrize("name", ["h.npz", "v7.mat", "v73.mat", "h.h5"])
@pytest.mark.parametrize("array", [H, H[0], random(7, 3, 5, 6), 1e-7 * H, H.real], ids=range(5))
def test_one_matrix_or_many(saved, name, array):
    expected = array[None] if array.ndim == 2 else array
    np.testing.assert_array_equal(load_channels(saved(array, name), tx=TX), expected)


def test_npy_safetensors_and_csv(tmp_path):
    np.save(tmp_path / "rays.npy", H)
    parts = {"H.real": H.real.copy(), "H.imag": H.imag.copy()}
    safetensors.numpy.save_file(parts, tmp_path / "h.safetensors")
    for name in ("rays.npy", "h.safetensors"):
        np.testing.assert_array_equal(load_channels(tmp_path / name), H)
    (tmp_path / "h.csv").write_text("Uplink\n1+2i;-0,5i\n3e-7-1e-7i;4\n")
    assert load_channels(tmp_path / "h.csv").tolist() == [[[1 + 2j, -0.5j], [3e-7 - 1e-7j, 4]]]


def test_variable_names(saved, tmp_path):
    np.testing.assert_array_equal(load_channels(saved(H, variable="uplink")), H)
    path = ff.save_npz(tmp_path / "two.npz", {"near": 2 * H, "far": H})
    with pytest.raises(InputError, match="holds near, far: choose with `variable=NAME`"):
        load_channels(path)
    np.testing.assert_array_equal(load_channels(path, variable="far"), H)
    with pytest.raises(InputError, match="no variable 'mid'"):
        load_channels(path, variable="mid")


@pytest.mark.parametrize("name", ["v7.mat", "v73.mat"])
def test_matlab_draws_last(saved, name):
    path = saved(np.dstack(list(H)), name)
    np.testing.assert_array_equal(load_channels(path, tx=TX), H)
    np.testing.assert_array_equal(load_channels(path, layout="draws-last"), H)
    slotted = random(5, 6, 3, 7)
    read = load_channels(saved(slotted, name), layout="draws-last")
    assert read.shape == (7, 3, 5, 6)
    np.testing.assert_array_equal(read[4, 1], slotted[:, :, 1, 4])


@pytest.mark.parametrize(
    ("shape", "name", "tx"),
    [
        ((5, 6, 6), "v7.mat", TX),
        ((5, 6, 7), "v7.mat", None),
        ((5, 6, 7), "h.npz", TX),
        ((5, 6, 99), "h.npz", None),
        ((5, 6, 3, 7), "v73.mat", TX),
        ((2, 1, 5, 3, 2, 1, 1), "h.npz", TX),
    ],
)
def test_doubtful_axes_ask_for_the_layout(saved, shape, name, tx):
    with pytest.raises(InputError, match=r"`layout[=`]"):
        load_channels(saved(random(*shape), name), tx=tx)


def test_sionna(saved):
    h = random(2, 1, 5, 3, 2, 3, 4)
    expected = [
        np.hstack([h[batch, 0, :, device, :, time, carrier] for device in range(3)])
        for batch, time, carrier in itertools.product(range(2), range(3), range(4))
    ]
    np.testing.assert_array_equal(load_channels(saved(h), layout="sionna", tx=TX), expected)
    np.testing.assert_array_equal(load_channels(saved(h[0]), layout="Sionna"), expected[:12])
    with pytest.warns(UserWarning, match="2 receivers"):
        np.testing.assert_array_equal(load_channels(saved(h[:, 0]), layout="sionna"), expected)
    with pytest.raises(InputError, match="3 transmitters of 2 antennas, but `tx` is 3,3"):
        load_channels(saved(h), layout="sionna", tx=(3, 3))


@pytest.mark.filterwarnings("ignore:DeepMIMO divides")
def test_deepmimo_is_transposed_into_an_uplink(saved):
    h = random(8, 2, 5, 4)
    h[1] = 0
    expected = [
        np.hstack([h[user, :, :, carrier].T for user in users])
        for users in ((0, 2, 3), (4, 5, 6))
        for carrier in range(4)
    ]
    with pytest.warns(UserWarning, match="1 with no path and 1 past the last full group"):
        np.testing.assert_array_equal(load_channels(saved(h), layout="deepmimo", tx=TX), expected)
    one_carrier = load_channels(saved(h[4:7, :, :, :1], "v73.mat"), layout="deepmimo", tx=TX)
    np.testing.assert_array_equal(one_carrier, expected[4:5])
    for tx, cause in [
        (None, r"`tx=\(2, 2, 2\)`"),
        ((4, 4), "has 2 antennas"),
        ((2,) * 8, "7 users"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_channels(saved(h), layout="deepmimo", tx=tx)


def test_quadriga(saved):
    links = list(random(3, 5, 2, 4, 3))
    expected = [
        np.hstack([link[:, :, carrier, snapshot] for link in links])
        for snapshot, carrier in itertools.product(range(3), range(4))
    ]
    for joined in (np.concatenate(links, 1), np.stack(links, 4)):
        read = load_channels(saved(joined, "v73.mat"), layout="quadriga", tx=TX)
        np.testing.assert_array_equal(read, expected)
    one_snapshot = saved(np.concatenate(links, 1)[..., :1], "v73.mat")
    np.testing.assert_array_equal(load_channels(one_snapshot, layout="quadriga"), expected[:4])


@pytest.mark.filterwarnings("ignore:.*receivers", "ignore:DeepMIMO divides")
@pytest.mark.parametrize(
    ("layout", "shape", "placements", "tx"),
    [
        ("sionna", (4, 1, 5, 3, 2, 2, 3), 4, TX),
        ("sionna", (4, 5, 3, 2, 2, 3), 4, TX),
        ("deepmimo", (12, 2, 5, 3, 2), 4, TX),
        ("quadriga", (5, 2, 6, 4, 3), 4, TX),
        ("quadriga", (5, 6, 6, 4), 4, None),
    ],
)
def test_subcarriers_and_times_of_a_placement_are_a_group(saved, layout, shape, placements, tx):
    read = load_channels(saved(random(*shape)), layout=layout, tx=TX)
    assert (read.groups.tolist(), read.tx) == (np.arange(placements).repeat(6).tolist(), tx)


def test_snapshots_along_a_track_are_a_group(saved):
    """Three tracks among 40 scatterers, sampled every fifth of a wavelength."""
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, (3, 40, 1))
    turns = np.exp(2j * np.pi * np.cos(angles) * np.arange(30) / 5)
    h = np.einsum("rtckp,kps->rtcks", random(5, 6, 8, 3, 40), turns).reshape(5, 6, 8, 90)
    with pytest.warns(UserWarning, match="90 snapshots count as 3 track"):
        read = load_channels(saved(h), layout="quadriga")
    np.testing.assert_array_equal(read.groups, np.arange(3).repeat(30 * 8))


@pytest.mark.parametrize("save", [ff.save_npz, scipy.io.savemat, ff.save_v73, ff.save_hdf5])
def test_a_variable_names_the_groups(tmp_path, save):
    save(path := tmp_path / "h.npz", {"H": H})
    plain = load_channels(path, tx=TX)
    assert (plain.groups, plain.tx) == (None, None)
    save(path, {"uplink": H, "groups": np.array([5, 5, 9, 9, 9, 1, 5])})
    assert load_channels(path, tx=TX).groups.tolist() == [0, 0, 1, 1, 1, 2, 0]
    save(path, {"H": random(5, 6, 2, 3), "groups": np.array([4, 4, 2])})
    assert load_channels(path, layout="quadriga").groups.tolist() == [0, 0, 0, 0, 1, 1]
    save(path, {"H": H, "groups": np.arange(3)})
    with pytest.warns(UserWarning, match="groups in .* is ignored"):
        assert load_channels(path, tx=TX).groups is None


def test_groups_of_other_channels_are_not_taken(tmp_path):
    names = np.array(list("aaabbbc"), object)
    scipy.io.savemat(tmp_path / "h.mat", {"near": {"H": H, "groups": names}, "far": {"H": H}})
    near, far = (
        load_channels(tmp_path / "h.mat", variable=f"{v}/H", tx=TX) for v in ("near", "far")
    )
    assert (near.groups.tolist(), far.groups) == ([0, 0, 0, 1, 1, 1, 2], None)


@pytest.mark.parametrize(
    "save",
    [
        lambda file, pair: np.save(file, pair),
        lambda file, pair: np.save(file, [pair]),
        lambda file, pair: np.savez(file, pair),
        lambda file, pair: np.savez(file, *pair),
        lambda file, pair: np.savez(file, real=pair[0], imag=pair[1]),
        lambda file, pair: np.savez(file, cfr_real=pair[0], cfr_imag=pair[1]),
        lambda file, pair: scipy.io.savemat(file, {"H": pair}),
    ],
)
def test_sionnas_real_and_imaginary_parts_are_joined(saved, tmp_path, save):
    h = random(1, 5, 3, 2, 2, 4)
    with (tmp_path / "pair").open("wb") as file:
        save(file, (h.real, h.imag))
    read = load_channels(tmp_path / "pair", layout="sionna")
    np.testing.assert_array_equal(read, load_channels(saved(h), layout="sionna"), strict=True)
    assert not read.groups.any()


def test_what_may_be_a_pair_or_a_downlink_is_not_passed_over(saved):
    with pytest.raises(InputError, match="no single axis"):
        load_channels(saved(random(2, 2, 1, 5, 3, 2, 1, 4).real), layout="sionna")
    with pytest.warns(UserWarning, match="imaginary part lost"):
        load_channels(saved(random(1, 5, 3, 2, 1, 4).real), layout="sionna")
    with pytest.warns(UserWarning, match="two real draws of 7 slots"):
        load_channels(saved(np.array([H.real, H.imag])))
    one = saved(random(1, 5, 1, 6, 1, 4))
    assert load_channels(one, layout="sionna").tx == (6,)
    with pytest.warns(UserWarning, match="one transmitter .* is split"):
        assert load_channels(one, layout="sionna", tx=TX).tx == TX


def test_sionna_rts_own_output(outside_data):
    whole, pair, six = (
        load_channels(outside_data(f"ray_traced/{name}.npy"), layout="sionna")
        for name in ("cfr", "cfr_real_imag", "six_transmitters")
    )
    np.testing.assert_allclose(pair, whole, atol=1e-5 * abs(whole).max())
    assert (pair.tx, six.tx, set(pair.groups)) == ((4, 4, 4), (2,) * 6, {0})


def test_deepmimos_division_by_all_subcarriers_is_undone_if_their_number_is_saved(saved, tmp_path):
    """One path of −60 dB, on two subcarriers of 512."""
    h = np.full((3, 2, 5, 2), np.sqrt(1e-6 / 512), np.complex64)
    with pytest.warns(UserWarning, match="too weak: by 27 dB"):
        load_channels(saved(h), layout="deepmimo", tx=TX)
    for note in ({"total_subcarriers": 512}, {"params": {"OFDM": {"subcarriers": 512}}}):
        scipy.io.savemat(tmp_path / "noted.mat", {"H": h} | note)
        with pytest.warns(UserWarning, match=r"raised by 27\.1 dB"):
            read = load_channels(tmp_path / "noted.mat", layout="deepmimo", tx=TX)
        np.testing.assert_allclose(read, 1e-3, rtol=1e-6)
    np.savez(tmp_path / "few.npz", H=h, total_subcarriers=1)
    with pytest.raises(InputError, match="at least the 2 saved"):
        load_channels(tmp_path / "few.npz", layout="deepmimo", tx=TX)


HOLED = np.where(np.arange(7)[:, None, None] == 4, np.nan, H)


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        (HOLED, {}, r"NaN in draw 4 \(counting from 0\)"),
        (HOLED.transpose(1, 2, 0), {"layout": "draws-last"}, "NaN in draw 4"),
        (H, {"tx": (4, 4)}, "`tx` adds up to 8"),
        (H[0], {"tx": (4, 4)}, "6 transmit antennas, but `tx` adds up to 8"),
        (H, {"layout": "sionna"}, "`layout='sionna'` is"),
        (H, {"layout": "remcom"}, "`layout` is one of"),
        (H[0, 0], {}, r"has shape \(6,\)"),
        (H[:0], {}, "is empty"),
        (0 * H, {}, "zero throughout"),
        (np.ones((1, 8193, 2)), {}, "past the limit"),
        (np.array([H[0], None], object), {}, "pickled"),
    ],
)
def test_refusals(saved, array, options, cause):
    with pytest.raises(InputError, match=cause):
        load_channels(saved(array), **options)
