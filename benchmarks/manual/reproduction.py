"""The pictures and tables of docs/reproduction.md."""

import dataclasses
from functools import partial

import pandas

import taskcomm_jax as tc
from manual import inputs, pages
from manual.columns import accuracies, accuracy_columns, lead_columns
from manual.inputs import TITLES
from manual.pages import lead, number, one
from manual.studies import WORK, publish, run, sweep

SETS = ("modelnet10", "digits", "cifar10")
RECIPES = {"paper": "The paper's", "default": "Ours"}
# How the budget is met: on the training features as in the paper, or on the test set.
PAPER, EQUAL = "paper", "equal"


def figure(name, number, rule):
    """One figure's picture and numbers. Each is a run of its own, so a stopped run loses little."""
    out = WORK / name / f"figure-{number:02}-{rule}"
    # The digits' study trains from the images, since VDDIB starts from those.
    features = None if name in ("synthetic", "digits") else inputs.paper_features(name)
    run(f"paper-{name}", out, number, features=features, equal_power=rule == EQUAL)
    return out / f"figure-{number:02}.png", pandas.read_csv(out / f"figure-{number:02}.csv")


def ellipsoids():
    kept = ["method", "volume", "median_volume_ratio", "larger_share", "flat_share"]
    kept += ["radiated_power", "mean_accuracy", "mean_accuracy_low", "mean_accuracy_high"]
    for figure_number, snr_db in ((8, 30), (9, 5)):
        for rule in (PAPER, EQUAL):
            picture, table = figure("synthetic", figure_number, rule)
            summary = table[kept].drop_duplicates("method")
            pages.write("figures-08-09", summary, snr_db=snr_db, power_rule=rule)
            if (figure_number, rule) == (9, PAPER):
                publish(picture, picture.name)


def convergence(name):
    # The rule matters on ModelNet10 alone, as the column of radiated power shows.
    for rule in (PAPER, EQUAL) if name == "modelnet10" else (PAPER,):
        picture, table = figure(name, 10, rule)
        rows = table[["steps", "delta_r", "radiated_power"]].assign(**accuracy_columns(table))
        pages.write("figure-10", rows, data=name, power_rule=rule)
        if (name, rule) == ("modelnet10", PAPER):
            publish(picture, picture.name)


def with_leads(table, axes):
    """The numbers of figure 11, 13 or 14. The lead is that of `mcr2` over the row's method."""
    leads = lead_columns(table.mcr2_lead, table.mcr2_lead_total_low, table.mcr2_lead_total_high)
    leads = {name: column.where(table.method != "mcr2") for name, column in leads.items()}
    rows = table[["method", *axes, "failed", "radiated_power", "nmse"]]
    error_free = 100 * table.error_free_accuracy
    return rows.assign(error_free_percent=error_free, **accuracy_columns(table), **leads)


def against_power(name):
    for rule in (EQUAL, PAPER) if name == "modelnet10" else (EQUAL,):
        rows = with_leads(figure(name, 11, rule)[1], ["slots", "power_dbm"])
        pages.write("figure-11", rows, data=name, power_rule=rule)


def against_latency(name):
    table = figure(name, 12, EQUAL)[1]
    rows = table[["scheme", "source", "power_dbm", "slots", "bits"]]
    rows = rows.assign(latency_ms=1e3 * table.latency_s, error_percent=100 * table.error_rate)
    pages.write("figure-12", rows, data=name)


def against_antennas(name):
    for rule in (EQUAL, PAPER):
        picture, table = figure(name, 14 if name == "cifar10" else 13, rule)
        pages.write("figures-13-14", with_leads(table, ["rx"]), data=name, power_rule=rule)
        if name != "digits" and rule == PAPER:
            publish(picture, picture.name)


def training_features_sent():
    """ModelNet10 with its training set as the test set, where the two power rules agree."""
    data, path = tc.load_features(inputs.modelnet10()), WORK / "modelnet10/training-set.npz"
    sent = {"test_features": data.train_features, "test_labels": data.train_labels}
    path.parent.mkdir(parents=True, exist_ok=True)
    tc.save_features(path, dataclasses.replace(data, **sent))
    table = sweep("recipe", path.with_suffix(""), path, power_dbm=0).table()
    rows = table[["method", "nmse"]].assign(accuracy_percent=100 * table.accuracy)
    pages.write("training-set", rows)


def recipes(name):
    for recipe, features in zip(RECIPES, (inputs.paper_features, inputs.features), strict=True):
        results = sweep("recipe", WORK / name / f"recipe-{recipe}", features(name))
        rows = accuracies(results, {"mcr2": "lmmse", "lmmse": None})
        rows["error_free_percent"] = 100 * results.error_free_accuracy
        pages.write("recipe", rows, data=name, recipe=recipe)


def recipe_table():
    table, shown = pages.read("recipe"), (-5, 0, 5)
    yield ["Data", "Recipe", "Error-free, %", *pages.dbm_headings(shown)]
    for name in SETS[1:]:
        for recipe, title in RECIPES.items():
            rows = [one(table, data=name, recipe=recipe, method="mcr2", power_dbm=p) for p in shown]
            yield [TITLES[name], title, number(rows[0].error_free_percent), *map(lead, rows)]


def volume_table():
    table = pages.read("figures-08-09")
    yield ["Volume", "MCR²", "No precoding"]
    for snr_db, form in ((30, ",.0f"), (5, ".1f")):
        rows = (one(table, snr_db=snr_db, power_rule=PAPER, method=m) for m in ("mcr2", "identity"))
        yield [f"{snr_db} dB", *(number(row.volume, form) for row in rows)]


def convergence_table():
    table = pages.read("figure-10").fillna({"steps": 0})  # The run to the end has no count.
    yield ["ΔR (accuracy, %)", "Step 1", "Step 20", "Converged"]
    for name in SETS:
        rows = (one(table, data=name, power_rule=PAPER, steps=steps) for steps in (1, 20, 0))
        yield [TITLES[name], *(f"{row.delta_r:.2f} ({row.accuracy_percent:.1f})" for row in rows)]


def power_table():
    table, shown = pages.read("figure-11"), (-10, -5, 0, 5, 15)
    table = table[(table.method == "lmmse-nac") & (table.slots == 1)]
    yield ["Data", *pages.dbm_headings(shown)]
    for name, rule in (("modelnet10", PAPER), *((name, EQUAL) for name in SETS)):
        leads = (lead(one(table, data=name, power_rule=rule, power_dbm=p)) for p in shown)
        yield [TITLES[name] + ", paper's rule" * (rule == PAPER), *leads]


def latency_table():
    table = pages.read("figure-12").query("power_dbm == 5")
    yield ["Error, % (latency, ms)", "`mcr2`, 1 slot", "`mcr2`, 2 slots", "VDDIB, 8 bits, FDMA"]
    for name in SETS:
        rows = [one(table, data=name, scheme="mcr2", slots=slots) for slots in (1, 2)]
        rows.append(one(table, data=name, scheme="vddib-fdma", bits=8))
        yield [TITLES[name], *(f"{row.error_percent:.1f} ({row.latency_ms:.2f})" for row in rows)]


def antennas_table():
    table = pages.read("figures-13-14").query("rx == 8 and power_rule == @EQUAL")
    rivals = ("lmmse", "iwf", "random")
    yield ["Data", *(f"`{rival}`" for rival in rivals), "NMSE: `mcr2`, `lmmse`"]
    for name in SETS:
        leads = (lead(one(table, data=name, method=rival)) for rival in rivals)
        errors = (f"{one(table, data=name, method=m).nmse:.3f}" for m in ("mcr2", "lmmse"))
        yield [TITLES[name], *leads, ", ".join(errors)]


_BY_DATA = {
    "figure-10": convergence,
    "figure-11": against_power,
    "figure-12": against_latency,
    "figures-13-14": against_antennas,
}
PARTS = {
    "figures-08-09": ellipsoids,
    **{f"{key}/{name}": partial(part, name) for key, part in _BY_DATA.items() for name in SETS},
    "training-set": training_features_sent,
    **{f"recipe/{name}": partial(recipes, name) for name in SETS[1:]},
}
TABLES = {
    "recipe": recipe_table,
    "volumes": volume_table,
    "figure-10": convergence_table,
    "figure-11": power_table,
    "figure-12": latency_table,
    "figures-13-14": antennas_table,
}
