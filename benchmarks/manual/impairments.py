"""What impairments cost, for docs/comparison.md."""

import math
from functools import partial

import pandas

from manual import inputs, pages
from manual.columns import ADAPTERS, powers
from manual.pages import interval, number, one
from manual.studies import WORK, settings, sweep

SETS = ("modelnet10", "digits", "handwritten", "wearables")
# The study file has the cheap radios. The other rows unset its four impairments.
OFF = dict.fromkeys(["phase_offset_deg", "clip_db", "adc_bits", "bad_views"], False)
CHEAP = {name: settings("impairments")[name.replace("_", "-")] for name in OFF}
ROBUST = {"robust_precoding": True, "robust_receiver": True}
RADIOS = {
    "ideal": ("Ideal", {}),
    "feedback": ("2-bit feedback", {"feedback_bits": 2}),
    "bad-views": ("10% bad views", {"bad_views": 0.1}),
    "clipping": ("3 dB clipping", {"clip_db": 3}),
    "phase-noise": ("20° phase noise", {"phase_noise_deg": 20}),
    "free-running": ("Free-running oscillators", {"phase_offset_deg": 180}),
    "dropout": ("10% dropout", {"dropout": 0.1}),
    "interference": ("3 dB interference", {"interference_db": 3}),
    "adc": ("2-bit ADC", {"adc_bits": 2}),
    "cheap": ("Cheap", CHEAP),
}


def target(name):
    """The wearables' test set is of other people, and no method reaches 90% on it."""
    return 0.8 if name == "wearables" else settings("impairments")["target-accuracy"]


def one_radio(name, radios):
    """The paper's system, and beside it that and ours with both robust options."""
    impairments, out = RADIOS[radios][1], WORK / name / "impairments" / radios
    features, flags = inputs.features(name), OFF | impairments | {"target_accuracy": target(name)}
    plain = dict.fromkeys(ROBUST, False)
    paper = sweep("impairments", out / "paper", features, methods=["mcr2"], **flags, **plain)
    sent = {"adapted": inputs.adapted(name, radios, **impairments)}
    robust = sweep("impairments", out / "robust", features, sent, **flags)
    rows = pandas.concat(
        powers(results, target(name), "mcr2").assign(robust=results is robust)
        for results in (paper, robust)
    )
    pages.write("impairments", rows, data=name, radios=radios)


def all_radios(name):
    for radios in RADIOS:
        one_radio(name, radios)


def impairments_table():
    table = pages.read("impairments").query("data == 'modelnet10'")
    yield ["Radios", "Paper's system", "Robust `mcr2`", "Robust adapters", "Saving, dB"]
    for radios, (title, _) in RADIOS.items():
        systems = (("mcr2", False), ("mcr2", True), (ADAPTERS, True))
        rows = [one(table, radios=radios, method=m, robust=robust) for m, robust in systems]
        cells = ["never" if math.isnan(row.power_dbm) else number(row.power_dbm) for row in rows]
        ours = rows[-1]
        yield [
            title,
            *cells,
            interval(ours.saved_db, ours.saved_total_low_db, ours.saved_total_high_db),
        ]


PARTS = {f"impairments/{name}": partial(all_radios, name) for name in SETS}
TABLES = {"impairments": impairments_table}
