"""Our methods beside rival precoders and losses on six data sets, for docs/comparison.md."""

from functools import partial

import taskcomm_jax as tc
from manual import inputs, pages
from manual.columns import ADAPTERS, accuracies, heavy_tailed
from manual.inputs import TITLES
from manual.pages import lead, number, one
from manual.studies import WORK, methods_of, run, settings, sweep

SEEDS = (0, 1, 2)
# Each loss's flag, and the values that tuning tries. The default is in the middle.
GRIDS = {
    "mcr2": ("epsilon_squared", ["0.5", "2", "8"]),
    "cross-entropy": ("temperature", ["0.1", "0.3", "1"]),
    "contrastive": ("temperature", ["0.03", "0.1", "0.3"]),
    "pairwise-map": ("beta_range", ["0.1,0.3", "0.3,1", "1,3"]),
}
# These send the features of other encoders, and are compared with the adapters.
ENCODERS = [
    "min-error@end-to-end",
    "min-error@cross-entropy",
    "min-error@contrastive",
    "min-error@pairwise-map",
    "pairwise-map@pairwise-map",
]
HEAVY_TAILED = ["min-error", "lmmse"]


def study_of(name):
    return "six-sets-wifi" if name == "wearables" else "six-sets"


def channel(name, split):
    """The file of measured channels, or None for the study's model."""
    return inputs.wifi(split) if name == "wearables" else None


def training_link(name):
    """The flags of the sweep's link and range of powers, for training through it."""
    study = settings(study_of(name))
    link = {key: study[key] for key in ("tx", "rx", "slots", "pick-transmitters") if key in study}
    powers = [min(study["power-dbm"]), max(study["power-dbm"])]
    return link | {"power_dbm": powers, "channel": channel(name, "train")}


def trained(name, loss, value, seed):
    out = WORK / name / f"seed-{seed}" / f"{loss}-{value.replace(',', '-')}"
    return inputs.train(name, out, loss=loss, seed=seed, **{GRIDS[loss][0]: value})


def validation_accuracy(name, loss, value):
    """The mean over the powers, on the samples that training held out and on other channels."""
    out = WORK / name / "tuning" / (encoders := trained(name, loss, value, 0)).name
    features = inputs.validation_features(encoders, 0.1, out.with_name(f"{out.name}.npz"))
    flags = {"channel": channel(name, "train"), "seed": len(SEEDS)}
    results = sweep(study_of(name), out, features, methods=["min-error"], **flags)
    return results.table().accuracy.mean()


def tune(name):
    rows = []
    for loss, (flag, values) in GRIDS.items():
        best = max(values, key=partial(validation_accuracy, name, loss))
        rows.append({"loss": loss, "flag": "--" + flag.replace("_", "-"), "value": best})
    pages.write("tuning", rows, data=name)


def features_of(name, seed):
    """The features by MCR², and those of the other encoders by name. ModelNet10 has no images."""
    if name == "modelnet10":
        return inputs.modelnet10(), {}
    chosen = {loss: one(pages.read("tuning"), data=name, loss=loss).value for loss in GRIDS}
    others = {loss: trained(name, loss, value, seed) for loss, value in chosen.items()}
    flags = {"epsilon_squared": chosen["mcr2"], "seed": seed, **training_link(name)}
    out = WORK / name / f"seed-{seed}" / "end-to-end"
    others["end-to-end"] = inputs.train(name, out, through_channel=True, **flags)
    return others.pop("mcr2"), others


def one_seed(name, seed):
    study, out = study_of(name), WORK / name / f"seed-{seed}"
    features, others = features_of(name, seed)
    adapted = run("adapt", out / "adapted", features, seed=seed, **training_link(name))
    methods = methods_of(study) + (ENCODERS if others else [])
    swept = partial(sweep, study, features=features, channel=channel(name, "test"), seed=seed)
    sent = others | {"adapted": adapted}
    results = swept(out / "test", sent=sent, methods=methods)
    swept(out / "heavy-tailed", methods=HEAVY_TAILED, receiver="heavy-tailed")
    return tc.merge_results(results, heavy_tailed(out / "heavy-tailed"))


def compare(name):
    results = tc.pool_results(*(one_seed(name, seed) for seed in SEEDS))
    baselines = {
        method: ADAPTERS if method in (ADAPTERS, "min-error", *ENCODERS) else "min-error"
        for method in results.table().method.unique()
    }
    pages.write("six-sets", accuracies(results, baselines), data=name)


def six_sets_table():
    table = pages.read("six-sets")
    yield [
        "Data",
        "`min-error`, %",
        "Adapters",
        "`unfolded`",
        "`pairwise-map`",
        "`lmmse`",
        "`mcr2`",
    ]
    for name, title in TITLES.items():
        rows = table[table.power_dbm == (-20 if name == "wearables" else -5)]
        ours = one(rows, data=name, method="min-error")
        # The file has the lead of `min-error` over the adapters, and this table the reverse.
        adapters = ours._replace(lead_points=-ours.lead_points)
        rivals = (
            one(rows, data=name, method=m) for m in ("unfolded", "pairwise-map", "lmmse", "mcr2")
        )
        yield [title, number(ours.accuracy_percent), *map(lead, (adapters, *rivals))]


PARTS = {
    **{f"tuning/{name}": partial(tune, name) for name in TITLES if name != "modelnet10"},
    **{f"six-sets/{name}": partial(compare, name) for name in TITLES},
}
TABLES = {"six-sets": six_sets_table}
