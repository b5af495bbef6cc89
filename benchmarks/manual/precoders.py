"""The README's picture, and the precoders, adapters and wideband channels of docs/comparison.md."""

from manual import inputs, pages
from manual.columns import ADAPTERS, accuracies, powers
from manual.pages import interval, lead, one
from manual.studies import WORK, publish, settings, sweep, taskcomm

OUT = WORK / "modelnet10"
SAVERS = {
    "min-error": "`min-error`",
    ADAPTERS: "Adapters",
    "min-error@narrow": "Adapters with 4 outputs, not 8",
}


def first_run():
    taskcomm("run", "--out", WORK / "run")
    publish(WORK / "run/accuracy.png", "accuracy.png")


def against_baseline(study, axes, **options):
    results = sweep(study, OUT / study, inputs.modelnet10(), **options)
    baselines = dict.fromkeys(settings(study)["methods"], settings(study)["baseline"])
    return accuracies(results, baselines, axes)


def precoders():
    pages.write("precoders", against_baseline("precoders", ["power_dbm"]))


def adapters():
    sent = {
        "adapted": inputs.adapted("modelnet10"),
        "narrow": inputs.adapted("modelnet10", "narrow", output_dims=4),
    }
    results = sweep("adapters", OUT / "saved", inputs.modelnet10(), sent)
    pages.write("adapters", powers(results, settings("adapters")["target-accuracy"], "mcr2"))


def delay_spread():
    table = against_baseline("delay-spread", ["channel", "delay_spread_s"], redraw=True)
    table.insert(2, "delay_spread_ns", 1e9 * table.pop("delay_spread_s"))
    pages.write("delay-spread", table)
    publish(OUT / "delay-spread/accuracy.png", "delay-spread.png")


def speed():
    pages.write("speed", against_baseline("speed", ["speed_mps"], redraw=True))
    publish(OUT / "speed/accuracy.png", "speed.png")


def precoders_table():
    table, shown = pages.read("precoders"), (-10, -5, 0, 5, 15)
    yield ["Lead over `mcr2`", *pages.dbm_headings(shown)]
    for method in table.dropna().method.unique():
        yield [f"`{method}`", *(lead(one(table, method=method, power_dbm=p)) for p in shown)]


def adapters_table():
    table = pages.read("adapters")
    yield ["Method", "Power for 90%, dBm", "Saving over `mcr2`, dB"]
    for method, title in SAVERS.items():
        row = one(table, method=method)
        power = interval(row.power_dbm, row.power_total_low_dbm, row.power_total_high_dbm)
        yield [
            title,
            power,
            interval(row.saved_db, row.saved_total_low_db, row.saved_total_high_db),
        ]


PARTS = {
    "accuracy": first_run,
    "precoders": precoders,
    "adapters": adapters,
    "delay-spread": delay_spread,
    "speed": speed,
}
TABLES = {"precoders": precoders_table, "adapters": adapters_table}
