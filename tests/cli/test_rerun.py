"""A folder's study.toml remakes it, in another place too, and nobody's own file is replaced."""

import hashlib
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from study_cases import CUBED, SMALL, study, taskcomm
from sweep_cases import DATA, features
from training_cases import unoptimised_steps

import taskcomm_jax as tc

SWEEP = f"sweep z.npz --methods none --power-dbm 0 {SMALL}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    (tmp_path / "mine").mkdir()
    monkeypatch.chdir(tmp_path / "mine")
    tc.save_features("z.npz", DATA)


def handed_over(command, out="o"):
    """Move the inputs and the study file alone to a co-author, who runs it into `again`."""
    theirs = Path("../theirs")
    shutil.copytree(".", theirs, ignore=shutil.ignore_patterns(out))
    (theirs / out).mkdir()
    shutil.copy(f"{out}/study.toml", theirs / out)
    for path in Path().glob("*.np?"):
        path.unlink()
    taskcomm(f"{command} --config {theirs / out}/study.toml --out again")


def same(name):
    return Path("o", name).read_bytes() == Path("again", name).read_bytes()


def test_a_sweep_is_remade_to_the_byte():
    tc.save_features("other.npz", CUBED)
    flags = "--snr-db 0,7 --vary rician-factor=0,4 --clip-db off --seed 9 --equal-power --latex"
    taskcomm(f"sweep z.npz --methods none,none@other.npz --label none=A,B {flags} {SMALL} --out o")
    held = study("o")
    assert (held["features"], held["snr-db"], held["slots"]) == ("../z.npz", [0, 7], 1)
    assert held["noise-dbm"] == tc.Link().noise_dbm and held["distance-m"] == 240
    assert not held.keys() & {"power-dbm", "rician-factor", "cap-power", "out", "delay-spread-s"}
    digest = hashlib.sha256(Path("z.npz").read_bytes()).hexdigest()
    assert held["record"]["inputs"]["../z.npz"] == f"sha256:{digest}"
    assert held["record"]["versions"]["jax"] == jax.__version__
    handed_over("sweep")
    assert same("results.csv") and same("accuracy.tex") and same("accuracy.png")


@pytest.mark.slow
def test_the_defaults_of_a_channel_file_are_its_own():
    np.save("h.npy", np.random.default_rng(0).normal(size=(16, 4, 4)) + 0j)
    taskcomm("sweep z.npz --methods none --channel h.npy --block 16 --formats png --out o")
    held = study("o")
    assert [held[key] for key in ("channel", "tx", "rx", "draws")] == ["../h.npy", 2, 4, 16]
    assert held["power-dbm"] == [-10, -5, 0, 5, 10, 15] and "rician-factor" not in held
    handed_over("sweep")
    assert same("results.csv")


@pytest.mark.slow
def test_a_grown_folder_is_remade_whole_and_a_covering_sweep_stands_alone():
    taskcomm(f"{SWEEP} --out o")
    for _ in range(2):
        taskcomm(f"{SWEEP} --power-dbm 5 --methods random --equal-power --out o")
    assert [run["methods"] for run in study("o")["earlier"]] == [["none"]]
    taskcomm(f"{SWEEP} --out wide")
    taskcomm(f"{SWEEP} --power-dbm 0,5 --draws 32 --out wide")
    assert "earlier" not in study("wide")
    with pytest.warns(UserWarning, match="already holds 32 draws"):
        taskcomm(f"{SWEEP} --power-dbm 0,5 --out wide")
    assert study("wide")["earlier"][0]["draws"] == 32
    handed_over("sweep")
    assert same("results.csv")


@pytest.mark.slow
def test_a_merged_folder_is_remade_from_the_studies_of_its_parts():
    for seed in (0, 1):
        taskcomm(f"{SWEEP} --seed {seed} --out parts/{seed}")
    taskcomm("merge parts/0 parts/1 --formats png --out o")
    shutil.rmtree("parts")
    with pytest.warns(UserWarning, match="another seed"):
        handed_over("sweep")
    assert same("results.csv")


@pytest.mark.slow
def test_several_trainings_are_remade_together_or_one_by_one():
    for seed in (0, 5):
        tc.save_features(f"z/seed-{seed}/features.npz", features(seed))
    taskcomm(f"sweep z --methods none --power-dbm 0 {SMALL} --out o")
    assert study("o/seed-5")["features"] == {"z": "../../z/seed-5"}
    handed_over("sweep")
    assert same("results.csv") and same("seed-5/results.csv")


@pytest.mark.slow
def test_running_a_folders_own_study_in_it_computes_nothing_new():
    taskcomm(f"{SWEEP} --loading auto --out o")
    before = Path("o/results.csv").read_bytes()
    taskcomm("sweep --config o/study.toml --out o")
    assert Path("o/results.csv").read_bytes() == before and "earlier" not in study("o")


def test_a_users_file_is_never_replaced():
    Path("study.toml").write_text(own := 'features = "z.npz"\nmethods = "none"\nout = "."\n')
    output = taskcomm(f"sweep --config study.toml --power-dbm 0 {SMALL}")
    assert Path("study.toml").read_text() == own and "study-sweep.toml" in output
    assert study(".", "study-sweep.toml")["power-dbm"] == 0
    # One of ours that has been edited is the user's too, even if only by a comment.
    edited = "# Mine\n" + Path("study-sweep.toml").read_text()
    Path("study-sweep.toml").write_text(edited)
    taskcomm(f"sweep --config study.toml --power-dbm 5 {SMALL}")
    assert Path("study-sweep.toml").read_text() == edited
    assert "earlier sweeps" in study(".", "study-sweep-2.toml")["record"]["left-out"][0]


@pytest.mark.slow
def test_line_ends_that_git_converts_are_no_edit():
    taskcomm(f"{SWEEP} --out o")
    Path("o/study.toml").write_bytes(Path("o/study.toml").read_bytes().replace(b"\n", b"\r\n"))
    taskcomm(f"{SWEEP} --power-dbm 0,5 --out o")
    assert study("o")["power-dbm"] == [0, 5]


def test_a_changed_input_or_release_gets_a_warning():
    taskcomm(f"{SWEEP} --out o")
    tc.save_features("z.npz", features(1))
    with pytest.warns(UserWarning, match=r"The input \.\./z\.npz has changed"):
        taskcomm("sweep --config o/study.toml --out again")
    Path("z.npz").unlink()
    with pytest.raises(tc.InputError, match=r"needs the input \.\./z\.npz"):
        taskcomm("sweep --config o/study.toml --out new")
    tc.save_features("new.npz", features(2))
    text = Path("o/study.toml").read_text()
    Path("o/study.toml").write_text(text.replace('taskcomm-jax = "', 'taskcomm-jax = "0.'))
    with pytest.warns(UserWarning, match="was written by taskcomm-jax 0") as caught:
        taskcomm("sweep new.npz --config o/study.toml --out new")
    assert len(caught) == 1


@pytest.mark.slow
def test_a_file_of_labels_beside_the_features_is_an_input_too():
    np.savez(
        "x.npz", X_train=DATA.train_features, X_test=DATA.test_features, y_test=DATA.test_labels
    )
    np.save("labels.npy", DATA.train_labels)
    form = "--dims 4,4 --variables train_labels=labels.npy"
    taskcomm(f"{SWEEP.replace('z.npz', 'x.npz')} {form} --out o")
    np.save("labels.npy", DATA.train_labels[::-1])
    with pytest.warns(UserWarning, match=r"labels\.npy has changed"):
        taskcomm("sweep --config o/study.toml --out again")


def test_the_first_format_is_still_read():
    shutil.copytree(Path(__file__).parents[1] / "samples/study-v1", "o")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(was written by|has changed since)")
        taskcomm("sweep --config o/study.toml --out again")
    rows = tc.load_results("again").table()
    assert sorted(rows.method) == ["none", "plain", "plain"] and set(rows.draws) == {16}


@pytest.mark.slow
def test_float64_from_the_environment_is_written_down(x64):
    taskcomm(f"{SWEEP} --out o")
    assert study("o")["x64"] is True


def test_a_method_named_after_itself_keeps_its_features():
    tc.save_features("other.npz", CUBED)
    Path("m.toml").write_text('features = "z.npz"\nmethods.none = "none@other.npz"')
    taskcomm(f"sweep --config m.toml --power-dbm 0 {SMALL} --out o")
    assert study("o")["methods"] == {"none": "none@../other.npz"}


@pytest.mark.slow
def test_a_folder_called_as_a_channel_model_is_no_channel_file():
    Path("s").mkdir()
    Path("s/m.toml").write_text('channel = "rician"\nout = "rician"')
    Path("rician").mkdir()
    for _ in range(2):
        taskcomm(f"{SWEEP} --config s/m.toml")
    assert study("s/rician")["channel"] == "rician"


@pytest.mark.slow
def test_an_earlier_report_may_name_what_a_later_run_adds():
    taskcomm(f"{SWEEP} --equal-power --out o")
    taskcomm(f"{SWEEP} --equal-power --methods random --baseline none --out o")
    taskcomm(f"{SWEEP} --equal-power --out o")
    Path("o/study.toml").write_text('out = "../again"\n' + Path("o/study.toml").read_text())
    taskcomm("sweep --config o/study.toml")
    assert sorted(tc.load_results("again").table().method) == ["none", "random"]
    with pytest.warns(UserWarning, match="differ in methods, and the flag overrides them all"):
        taskcomm("sweep --config o/study.toml --methods none --out one")


@pytest.mark.slow
def test_a_file_that_is_run_into_its_own_empty_folder_stays():
    taskcomm(f"{SWEEP} --out o")
    Path("theirs").mkdir()
    shutil.copy("o/study.toml", "theirs")
    for power in (0, 5):
        taskcomm(f"sweep --config theirs/study.toml --power-dbm 9,{power} --out theirs")
    assert Path("theirs/study.toml").read_bytes() == Path("o/study.toml").read_bytes()
    assert study("theirs", "study-sweep.toml")["earlier"][0]["power-dbm"] == [9, 0]


def test_an_error_says_which_of_its_flags_the_file_set():
    taskcomm(f"{SWEEP} --out o")
    np.save("h.npy", np.ones((16, 2, 4), complex))
    with pytest.raises(tc.InputError, match=r"o/study.toml sets rx: edit it, or use --unset"):
        taskcomm("sweep --config o/study.toml --channel h.npy --out again")


@pytest.mark.slow
def test_the_noise_of_a_latency_study_still_follows_the_bandwidth():
    link = "--methods none --power-dbm 5 --slots 1 --tx 2 --rx 4 --draws 16"
    with unoptimised_steps():
        taskcomm(f"latency z.npz {link} --bits 2 --epochs 1 --out o")
        handed_over("latency")
    assert same("latency.csv") and "noise-dbm" not in study("o")


def test_a_refused_command_leaves_no_folder():
    with pytest.raises(tc.InputError):
        taskcomm(f"{SWEEP} --methods nothing --out o")
    assert not Path("o").exists()


@pytest.mark.slow
def test_paths_hold_through_links():
    Path("../disk/deep").mkdir(parents=True)
    Path("linked").symlink_to("../disk/deep")
    taskcomm(f"{SWEEP} --out linked/o")
    taskcomm("sweep --config linked/o/study.toml --out again")
    assert Path("again/results.csv").read_bytes() == Path("linked/o/results.csv").read_bytes()


def trained(folder):
    return tc.load_features(folder).train_features


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(no test split|did not help|does not help)")
@pytest.mark.parametrize(
    "flags", ["--seed 3,4", "--through-channel --link-steps 10 --tx 2 --rx 4 --method iwf"]
)
def test_a_training_is_remade_with_its_defaults_filled_in(flags):
    z = DATA.train_features
    np.savez("v.npz", X1=z[:, :4], X2=z[:, 4:], Y=DATA.train_labels)
    with unoptimised_steps():
        taskcomm(f"train v.npz --epochs 1 --dims 4 {flags} --out o")
        handed_over("train")
    held, last = study("o"), "seed-4" if "seed" in flags else ""
    assert (held["backbone"], held["batch-size"], held["epsilon-squared"]) == ("mlp", 128, 2)
    assert ("noise-dbm" in held) == ("through" in flags)
    assert study(Path("o", last))["seed"] == (4 if last else 0)
    np.testing.assert_array_equal(trained(Path("o", last)), trained(Path("again", last)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(did not help|does not help)")
def test_an_adaptation_is_remade_and_a_sweep_in_its_folder_keeps_its_study():
    with unoptimised_steps():
        taskcomm("adapt z.npz --steps 10 --tx 2 --rx 4 --method iwf --out o")
        taskcomm(f"{SWEEP.replace('z.npz', 'o')} --out o")
        assert study("o", "study-sweep.toml")["features"] == "."
        handed_over("adapt")
    assert (study("o")["learning-rate"], study("o")["power-dbm"]) == (0.03, [-10, 15])
    np.testing.assert_array_equal(trained("o"), trained("again"))
    assert same("adaptation.json")


@pytest.mark.slow
def test_the_papers_figures_from_two_commands_are_remade():
    taskcomm("paper 7 --seed 1 --out o")
    taskcomm("paper 8 --draws 2 --equal-power --out o")
    taskcomm("paper 8 --draws 4 --equal-power --out o")
    assert [run["figures"] for run in study("o")["earlier"]] == [7]
    handed_over("paper")
    assert same("figure-07.csv") and same("figure-08.csv")
