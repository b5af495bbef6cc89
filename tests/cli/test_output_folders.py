"""Every command keeps the user's files, and changes its own together or not at all."""

import errno
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from sweep_cases import DATA, LINK, records_of
from training_cases import unoptimised_steps, write_images
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli import paper_files, training_report
from taskcomm_jax.cli.app import app
from taskcomm_jax.learning import snapshots
from taskcomm_jax.plots import style
from taskcomm_jax.store.files import save_records
from taskcomm_jax.study import adapted

SAMPLES = Path(__file__).parents[1] / "samples"
SWEPT = "draws.npz results.csv settings.json accuracy.png accuracy.pdf report.json"
TRAINED = "features.npz training.json similarity.png checkpoint/model.pt checkpoint/weights"
WRITES = {
    "train images.npz": f"{TRAINED} coding_rates.png",
    "train images.npz --loss contrastive --through-channel": "loss.png adaptation.json",
    "train images.npz --seed 0,1": "seed-1/features.npz",
    "adapt z.npz": "features.npz adaptation.json checkpoint/encoders.json",
    "adapt seeds": "seed-1/features.npz",
    "sweep z.npz": SWEPT,
    "sweep z.npz --mat --confusion": "results.mat confusion.csv",
    "sweep seeds": "results.csv accuracy.png report.json seed-1/results.csv",
    "merge swept": SWEPT,
    "report swept --latex": "results.csv accuracy.png accuracy.tex report.json",
    "latency z.npz": "latency.npz latency.csv latency.png latency.pdf",
    "paper 7 14": "figure-07.csv figure-14.png trained-features.npz",
    "run images.npz": f"{TRAINED} {SWEPT} run.json adapted/features.npz",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)
    write_images("images.npz")
    for name in ("z.npz", "seeds/seed-0/features.npz", "seeds/seed-1/features.npz"):
        tc.save_features(name, DATA)
    save_records(Path("swept/draws.npz"), records_of({("mcr2", 0.0): [0.4, 0.6]}))


def taskcomm(words):
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def contents(pattern="**/*"):
    return {path: path.is_file() and path.read_bytes() for path in Path().glob(pattern)}


def assert_refused(words, sentence):
    before = contents()
    with pytest.raises(tc.InputError, match=sentence):
        taskcomm(words)
    assert contents() == before


def own_file(name):
    """A sound file of the user's, which looks as much like ours as it may."""
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npz":
        tc.save_features(path, DATA)
    else:
        path.write_text('{"format_version": 1, "settings": {"seed": 0}}')


@pytest.mark.parametrize("command", WRITES)
def test_no_command_starts_where_it_would_replace_a_users_file(command, monkeypatch):
    for work in ("learning.snapshots.Snapshots.latest", "simulation.experiment.Experiment.blocks"):
        monkeypatch.setattr(f"taskcomm_jax.{work}", lambda *_, **__: pytest.fail("Work began."))
    for name in WRITES[command].split():
        own_file(f"o/{name}")
        assert_refused(f"{command} --out o", name.partition("/")[0])
        shutil.rmtree("o")


def test_python_keeps_a_users_files_too():
    own_file("o/features.npz")
    own_file("e/encoders.json")
    own_file("e/weights/mine.txt")
    before = contents()
    with pytest.raises(tc.InputError, match="would be replaced"):
        tc.adapt(DATA, LINK, out="o")
    with pytest.raises(tc.InputError, match="would be replaced"):
        tc.save_encoders("e", tc.load_encoders(SAMPLES / "training-v1"))
    assert contents() == before


@pytest.mark.parametrize(
    "words",
    [
        "train o/features.npz --out o",
        "adapt o/features.npz --out o",
        "adapt o --out o",
        "run o/features.npz --out o",
        "design o z.npz --out o/features.npz",
        "design z.npz z.npz --init images.npz --out images.npz",
        "design z.npz z.npz --variables train_labels=images.npz --out images.npz",
        "paper 14 --features o/trained-features.npz --images digits --out o",
    ],
)
def test_an_input_is_never_overwritten_even_beside_a_record(words):
    shutil.copytree(SAMPLES / "training-v1", "o")
    tc.save_features("o/features.npz", DATA)
    tc.save_features("o/trained-features.npz", DATA, settings={"recipe": {}})
    assert_refused(words, "overwrite the input")


def test_the_folders_of_earlier_releases_are_known_as_ours():
    training_report.output_folder(SAMPLES / "training-v1", ["checkpoint"], []).check()
    adapted.output_folder(SAMPLES / "adaptation-v1").check()
    Path("o").mkdir()
    shutil.copy(SAMPLES / "paper-v1.csv", "o/figure-13.csv")
    own_file("o/figure-13.png")
    paper_files.output_folder(Path("o"), [13], False, []).check()


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_report_changes_its_own_files_together_and_no_others(monkeypatch):
    monkeypatch.setattr(style, "save_figure", lambda _, path: path.write_text("a plot"))
    for name in ("results.mat", "confusion.csv", ".partial-notes"):
        own_file(f"swept/{name}")
    mine = contents("swept/*")
    taskcomm("report swept")
    assert contents("swept/*").items() > mine.items()
    assert_refused("report swept --confusion", "confusion.csv would be replaced")
    save_records(Path("more/draws.npz"), records_of({("iwf", 0.0): [0.1, 0.2]}))
    before = contents()
    monkeypatch.setattr(style, "save_figure", full_disk)
    with pytest.raises(OSError, match="No space"):
        taskcomm("merge more --out swept --latex")
    assert contents() == before


def test_a_second_training_in_one_folder_is_refused():
    with adapted.output_folder(Path("o")).locked():
        assert_refused("train images.npz --out o", "Another training is writing")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "change", "last_write"),
    [
        ("train images.npz --epochs 2", "--seed 1", "cli.training_report.save_figure"),
        ("adapt z.npz --method none --steps 20", "--seed 1", "study.adapted.save_features"),
        (
            "latency z.npz --images views.npz --methods none --slots 1 --bits 1 --epochs 1",
            "--power-dbm 0",
            "plots.style.save_figure",
        ),
        ("paper 14 --images images.npz --epochs 2", "--seed 1", "io.features.save_features"),
    ],
    ids=["train", "adapt", "latency", "paper"],
)
@pytest.mark.filterwarnings("ignore:Adapting did not help")
@unoptimised_steps()
def test_a_full_disk_keeps_the_old_files_and_the_snapshots(
    monkeypatch, command, change, last_write
):
    from taskcomm_jax.paper import comparisons, synthetic

    def against_antennas(data, options):
        return synthetic.sphere(options)._replace(data=data.name)

    monkeypatch.setattr(comparisons, "against_antennas", against_antennas)
    monkeypatch.setattr("taskcomm_jax.learning.vddib.inputs._VECTOR_STEPS", 4)
    rng, labels = np.random.default_rng(0), (DATA.train_labels, DATA.test_labels)
    images = [(rng.integers(256, size=(len(y), 4, 4, 1), dtype="u1"), y) for y in labels]
    write_images("views.npz", *images)
    for name in ("o/notes.txt", "o/loss.png", "o/unfinished/thesis.tex"):
        own_file(name)
    mine = contents("o/**/*")
    taskcomm(f"{command} --out o")
    first = contents("o/**/*")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(snapshots, "SNAPSHOT_INTERVAL_S", 0)
        patch.setattr(f"taskcomm_jax.{last_write}", full_disk)
        taskcomm(f"{command} {change} --out o")
    added = dict(contents("o/**/*").items() - first.items())
    assert contents("o/**/*").items() > first.items()
    assert all("unfinished" in path.parts for path in added)
    assert any(path.name == "history.json" for path in added)
    taskcomm(f"{command} {change} --out o")
    last = contents("o/**/*")
    assert last != first and last.items() > mine.items() and not last.keys() & added.keys()
