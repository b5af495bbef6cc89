"""What a command gets from --config and its flags. A command that only records stands in."""

import functools
import inspect
from pathlib import Path
from typing import Annotated

import hypothesis
import hypothesis.strategies as st
import pytest
import typer
from typer.testing import CliRunner

from taskcomm_jax import InputError
from taskcomm_jax.cli import adapt, latency, paper, sweep, train
from taskcomm_jax.cli.flags import flags_of
from taskcomm_jax.cli.invocation import Invocation
from taskcomm_jax.cli.method_options import method_specs
from taskcomm_jax.cli.study_options import configurable
from taskcomm_jax.cli.study_values import Flag
from taskcomm_jax.io.study_files import save_study

COMMANDS = sweep.sweep, train.train, adapt.adapt, paper.paper, latency.latency


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@functools.cache
def recorder(command):
    calls, app = [], typer.Typer(add_completion=False)

    @functools.wraps(command)
    def record(invocation, **_):
        calls.append(invocation)

    app.command()(configurable(record))
    return typer.main.get_command(app), calls


def invocations(words, command=sweep.sweep):
    parser, calls = recorder(command)
    calls.clear()
    parser.main(words.split() if isinstance(words, str) else words, standalone_mode=False)
    return list(calls)


def values(text, flags="", command=sweep.sweep, path="s.toml"):
    """Those that differ from the defaults, less the input and the output."""
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(text if isinstance(text, bytes) else text.encode())
    (call,) = invocations(f"z --out o --config {path} {flags}", command)
    apart = "features", "dataset", "out"
    return {n: v for n, v in call.values.items() if v != call.flags[n].default and n not in apart}


def sample(flag):
    """A value that is not the flag's default, in TOML and as typed."""
    if flag.kind is bool:
        return ("false", [f"--no-{flag.key}"]) if flag.default else ("true", [f"--{flag.key}"])
    text = "k=v" if flag.is_table else "word" if flag.kind in (str, Path) else "7"
    is_argument = isinstance(flag.info, typer.models.ArgumentInfo)
    return text if text == "7" else f'"{text}"', [text if is_argument else f"--{flag.key}={text}"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_a_key_with_the_same_meaning(command):
    flags = [Flag.declared_by(p) for n, p in flags_of(command).items() if n != "invocation"]
    Path("s.toml").write_text("".join(f"{flag.key} = {sample(flag)[0]}\n" for flag in flags))
    (typed,) = invocations([word for flag in flags for word in sample(flag)[1]], command)
    (read,) = invocations("--config s.toml", command)
    assert read.values == typed.values
    assert all(read.values[flag.name] != flag.default for flag in flags)


def test_a_new_flag_is_a_key_and_is_written_down_with_no_more_code():
    def command(
        out: Annotated[Path, typer.Option()],
        *,
        warp_db: Annotated[float, typer.Option()] = 1.0,
        invocation: Invocation,
    ):
        save_study(out, invocation.study())

    app = typer.Typer()
    app.command()(configurable(command))
    Path("s.toml").write_text("warp-db = 3")
    CliRunner().invoke(app, "--config s.toml --out o", catch_exceptions=False)
    assert "\nwarp-db = 3.0\n" in Path("o/study.toml").read_text()
    assert "config" in inspect.signature(configurable(command)).parameters


def test_lists_and_tables_stand_for_what_is_typed():
    found = values("""
        power_dbm = [-5, 0.5, "2:4"]
        vary = {rician-factor = [0, 4], per-slot = [true, false]}
        label.mcr2 = "Ours, at last"
        style.mcr2 = {color = "red", lw = 2}
        only = ["slots=1,2"]
    """)
    assert found == {
        "power_dbm": "-5,0.5,2:4",
        "vary": ["rician-factor=0,4", "per-slot=true,false"],
        "label": ["mcr2=Ours, at last"],
        "style": ["mcr2=color=red,lw=2"],
        "only": ["slots=1,2"],
    }


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("seed = 3\ndraws = 5", "--seed 0", {"draws": 5}),
        ("power-dbm = 3", "--snr-db 7", {"snr_db": "7"}),
        ("vary.power-dbm = 3", "--snr-db 7", {"snr_db": "7"}),
        ("csi-error = 0.1", "--pilots 8", {"pilots": "8"}),
        ("equal-power = true", "--cap-power", {"cap_power": True}),
        ("equal-power = true\nseed = 1", "--unset equal-power,--seed", {}),
        ("vary = {tx = 1, rtol = 2, rx = 3}", "--unset tx,vary.rtol", {"vary": ["rx=3"]}),
        ('variables = ["a=1,b=2"]', "--variables b=3,c=4", {"variables": ["a=1", "b=3", "c=4"]}),
        ('lines = ""', "", {"lines": ""}),
        ("csi-aware = false", "--csi-aware", {}),
        ("rician-factor = 3", "--vary rician-factor=0,1", {"vary": ["rician-factor=0,1"]}),
        ("vary.tx = [1, 2]", "--tx 4", {"tx": "4"}),
        ("vary = {tx = 1, rtol = 2}", "--vary tx=3", {"vary": ["rtol=2", "tx=3"]}),
        ('label = {a = "A", b = "B"}', "--label b=C", {"label": ["a=A", "b=C"]}),
        ('clip-db = "off"\nrician-factor = 1.0', "--channel rayleigh", {"channel": "rayleigh"}),
        ('clip-db = ["off", 3]', "", {"clip_db": "off,3"}),
    ],
)
def test_flags_override_the_file(text, flags, expected):
    assert values(text, flags) == expected


def test_another_loss_leaves_the_files_setting_of_its_own_loss():
    text = 'loss = "contrastive"\ntemperature = 0.5'
    assert values(text, "--loss mcr2", train.train) == {}
    assert values(text, "--loss contrastive", train.train)["temperature"] == 0.5


def test_paths_start_from_the_file_and_names_stay_names():
    Path("a,b").mkdir()
    Path("a,b/s.toml").write_text("""
        features = ["../z.npz", "modelnet10"]
        out = "o"
        channel = "h.npy"
        methods = {"ours, adapted" = "min-error@adapted", paper = "mcr2"}
    """)
    (call,) = invocations("--config a,b/s.toml")
    assert call.values["features"] == [Path("z.npz"), Path("modelnet10")]
    assert (call.values["out"], call.values["channel"]) == (Path("a,b/o"), str(Path("a,b/h.npy")))
    ours = ("ours, adapted", "min-error", Path("a,b/adapted"))
    assert method_specs(call.values["methods"]) == [ours, ("paper", "mcr2", None)]
    (call,) = invocations("--config a,b/s.toml --methods paper,iwf@here")
    chosen = [("paper", "mcr2", None), ("iwf@here", "iwf", Path("here"))]
    assert method_specs(call.values["methods"]) == chosen
    Path("adapted").mkdir()
    Path("a,b/t.toml").write_text('methods = ["iwf@adapted"]')
    (call,) = invocations("z --out o --config a,b/t.toml --methods iwf@adapted")
    assert method_specs(call.values["methods"]) == [("iwf@adapted", "iwf", Path("adapted"))]
    for name, expected in (("digits", "digits"), ("./digits", str(Path.cwd() / "digits"))):
        Path("t.toml").write_text(f'dataset = "{name}"')
        assert invocations("--config t.toml --out o", train.train)[0].values["dataset"] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("drwas = 3", "unknown key 'drwas'. The nearest is draws."),
        ("power = 3", "The nearest is power-dbm."),
        ("Equal_Power = true", "The nearest is equal-power."),
        ('method = "mcr2"', "The nearest is methods."),
        ("no-csi-aware = true", "Write csi-aware = false."),
        ("max-steps = 3", r"write vary.max-steps = \[...\]"),
        ('config = "other.toml"', "unknown key 'config'"),
        ("[sweep]\ndraws = 3", "unknown key 'sweep'"),
        ("snr-db = 1\nsnr_db = 2", "snr-db twice"),
        ('draws = "many"', "draws takes a whole number, not 'many'"),
        ("draws = 1.5", "draws takes a whole number, not 1.5"),
        ("draws = true", "draws takes a whole number, not true"),
        ("margin = [0.1]", "margin takes a number"),
        (f"margin = 1{'0' * 400}", "margin takes a smaller number"),
        ('equal-power = "yes"', "equal-power takes true or false"),
        ("equal-power = 1", "equal-power takes true or false"),
        ("methods = 3", "methods takes names"),
        ("channel = 3", "channel takes text"),
        ("features = 3", "features takes a path"),
        ('features = "a\\u0000"', "features takes a path"),
        ("power-dbm = [[1, 2]]", "power-dbm takes a number or text"),
        ("power-dbm = 2027-01-02", "power-dbm takes a number or text"),
        ("power-dbm = true", "power-dbm takes a number or text"),
        ("vary = 3", "vary takes a table"),
        ("power-dbm = []", "power-dbm is empty"),
        ("vary.tx = []", "vary.tx is empty"),
        ('command = "train"', "is for the command 'train'"),
        ("draws = ", "not valid TOML: .*"),
        ("draws = 1\ndraws = 2\n", "'draws' is set a second time at line 2"),
        ("x = " + "[" * 5000, "not valid TOML"),
        ("draws = " + "1" * 5000, "not valid TOML"),
        (b"# \xe9\ndraws = 1", "not text in UTF-8"),
        ("earlier = 3", "earlier takes tables"),
        ("record = 3", "record takes a table"),
        ("[record]\nformat-version = 2\nnew = 1", "upgrade taskcomm-jax"),
        ("[record]\nseed = 2", "a setting goes above"),
        ('[record.versions]\nmethods = "mcr2"', "a setting goes above"),
        ('[record.versions]\npower-dbm = "0:5"', "a setting goes above"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_file_is_refused_with_its_key(text, message):
    with pytest.raises(InputError, match=message) as refusal:
        values(text)
    assert "s.toml" in str(refusal.value) and len(str(refusal.value)) < 200


def test_the_limits_of_a_flag_hold_in_a_file():
    Path("s.toml").write_text("draws = 1")
    with pytest.raises(InputError, match="draws takes a whole number from 2 to"):
        invocations("--config s.toml --out o", paper.paper)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--config none.toml", "There is no study file none.toml."),
        ("--config .", "name the study.toml in it"),
        ("z --out o --unset seed", "--unset needs --config"),
        ("--config s.toml --unset sede", "--unset has the unknown key 'sede'. The nearest is seed"),
        ("--config s.toml z", "Missing option '--out', and s.toml has no key out"),
        ("--out o", "Missing argument 'FEATURES'"),
    ],
)
def test_a_bad_call_is_refused(words, message):
    Path("s.toml").touch()
    with pytest.raises(Exception, match=message):
        invocations(words)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_what_windows_tools_write_is_read(encoding):
    text = 'seed = 3\r\nlabel.a = "Δ"\r\n'
    assert values(text.encode(encoding)) == {"seed": 3, "label": ["a=Δ"]}


TEXT = st.text(st.characters(codec="utf-8"), max_size=12)
NUMBERS = st.lists(st.floats() | st.integers() | st.just("1e-3"), min_size=1, max_size=3)


@hypothesis.settings(suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(TEXT, TEXT, NUMBERS, st.floats(allow_nan=False))
@hypothesis.example("a.b", '\x1b\x7f"\\e\n', [0.1, "007"], float("inf"))
def test_what_is_written_reads_back_as_it_was_typed(key, label, numbers, noise):
    pair, listed = f"k{key.replace('=', '')}k={label}", ",".join(map(str, numbers))
    words = ["z", "--out=o", f"--label={pair}", f"--snr-db={listed}", f"--noise-dbm={noise}"]
    (typed,) = invocations(words)
    Path("z").touch()
    save_study(Path("o"), typed.study())
    assert invocations("--config o/study.toml --out o")[0].values == typed.values
