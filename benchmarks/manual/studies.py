"""Runs a study file through its command, and remembers which runs are finished."""

import contextlib
import hashlib
import json
import os
import shutil
import tomllib
from pathlib import Path

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app

ROOT = Path(__file__).resolve().parents[2]
STUDIES, FIGURES, WORK = ROOT / "docs/studies", ROOT / "docs/figures", ROOT / "build/studies"


def settings(study):
    """The contents of a study file."""
    return tomllib.loads((STUDIES / f"{study}.toml").read_text("utf-8"))


def methods_of(study):
    """The methods of a sweep's study, as --methods would spell them."""
    methods = settings(study)["methods"]
    return list(methods.values()) if isinstance(methods, dict) else methods


def run(study, out, *arguments, redraw=False, **flags):
    """Run `taskcomm COMMAND --config STUDY ARGUMENTS FLAGS --out OUT`, unless that is done.

    The folder is emptied first if the study, the flags or an input file has changed. A change to
    the package's code goes unnoticed.

    Args:
        redraw: run a finished sweep again, which computes nothing and draws its plots anew.
        **flags: these override the file. `False` unsets a key, and `None` is left out.
    """
    contents = settings(study)
    words = [*map(_text, arguments), *_flag_words(flags)]
    wanted = {"study": contents, "words": words, "inputs": _digests([arguments, *flags.values()])}
    record = out.with_name(f"{out.name}.json")
    before = json.loads(record.read_text("utf-8")) if record.exists() else wanted
    if before.pop("finished", False) and before == wanted and out.exists() and not redraw:
        return out
    if before != wanted and out.exists():
        shutil.rmtree(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    record.write_text(json.dumps(wanted), "utf-8")
    taskcomm(contents["command"], "--config", STUDIES / f"{study}.toml", *words, "--out", out)
    record.write_text(json.dumps(wanted | {"finished": True}), "utf-8")
    return out


def taskcomm(*words):
    """Run a command in this process, so that hundreds of them share their imports and programs."""
    words = [_text(word) for word in words]
    print(f"\n$ taskcomm {' '.join(words)}", flush=True)
    WORK.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(WORK):
        if status := app(words, prog_name="taskcomm", standalone_mode=False):
            raise SystemExit(status)  # This is how Ctrl-C arrives.


def sweep(study, out, features, sent=None, *, methods=None, **flags):
    """Run a sweep's study on these features, and load its results.

    Args:
        sent: the features of each method `PRECODER@PATH`, by the last name in PATH. The results
            call that method `PRECODER@NAME`.
        methods: these replace the file's.
    """
    listed, names = [], {}
    for method in methods or methods_of(study):
        precoder, _, path = method.partition("@")
        listed.append((precoder, sent[Path(path).name]) if path else precoder)
        if path:
            names[_text(listed[-1])] = f"{precoder}@{Path(path).name}"
    run(study, out, features, methods=listed, formats="png", **flags)
    return tc.load_results(out).rename("method", names)


def publish(picture, name):
    """Copy a picture into the manual."""
    shutil.copyfile(picture, FIGURES / name)


def _flag_words(flags):
    given = {name.replace("_", "-"): value for name, value in flags.items() if value is not None}
    if unset := [name for name, value in given.items() if value is False]:
        given = {name: value for name, value in given.items() if name not in unset}
        given["unset"] = unset
    return [f"--{name}" + ("" if v is True else f"={_text(v)}") for name, v in given.items()]


def _text(value):
    """A list has commas, and a tuple is a precoder with the features that it sends."""
    if isinstance(value, list | tuple):
        return ("," if isinstance(value, list) else "@").join(map(_text, value))
    # Paths name methods in the saved draws, so they must not depend on where the checkout is.
    if isinstance(value, Path) and value.is_relative_to(ROOT):
        return os.path.relpath(value, WORK)
    return str(value)


def _digests(value):
    """Those of the input files among these values. A folder stands for its features."""
    if isinstance(value, list | tuple):
        return [digest for one in value for digest in _digests(one)]
    if not isinstance(value, Path):
        return []
    file = value / "features.npz" if value.is_dir() else value
    return [hashlib.sha256(file.read_bytes()).hexdigest()] if file.exists() else []
