"""What answering the first rows of a review gains, on the real sets with 200 truths or more."""

import subprocess
import sys

import pandas as pd

from runs import BINARY, SCENARIOS, WORK

sys.path.append(str(SCENARIOS.parent))
import real

ANSWERS = 30


def fit(folder, *flags):
    out, edges = WORK / "review", real.part(folder, "edges")
    words = [BINARY, "infer", real.part(folder, "reports"), *(["--graph", edges] if edges else []), *flags]
    subprocess.run([*words, "--verbatim", "--out", out], check=True, capture_output=True)
    return (real.read(out / f"{name}.csv").set_index("event") for name in ("truths", "review"))


def scores(folder, seed):
    truth = real.read(real.part(folder, "truth"))
    truth = truth.set_index(truth.columns[0]).truth
    if len(truth) < 200:
        return None
    before, review = fit(folder, "--review", "100000", "--seed", str(seed))
    truth = truth[truth.index.isin(before.index)]
    answered = truth[review.index[review.index.isin(truth.index)][:ANSWERS]]
    answered.rename("gold").rename_axis("event").to_csv(WORK / "gold.csv")
    after, _ = fit(folder, "--gold", WORK / "gold.csv", "--seed", str(seed))
    rest = truth.drop(answered.index)
    reports = real.read(real.part(folder, "reports")).rename(columns={"item": "event"}).drop_duplicates()
    votes = reports.groupby(["event", "label"]).size().rename("n").reset_index()
    top = votes[votes.n == votes.groupby("event").n.transform("max")]
    voting = (top.label == top.event.map(rest)).groupby(top.event).mean()[rest.index].mean()
    result = pd.DataFrame({"right": after.label[rest.index] == rest})
    result["confidence"] = after.confidence[rest.index].astype(float)
    return {
        "voting": voting,
        "without gold": (before.label[rest.index] == rest).mean(),
        "with gold": result.right.mean(),
        "against voting": result.right.mean() - voting,
        "calibration error": real.calibration_error(result),
    }


def reviewed():
    WORK.mkdir(parents=True, exist_ok=True)
    folders = [path for kind in ("crowd", "real") for path in sorted((real.DATA / kind).iterdir()) if path.is_dir()]
    rows = {(seed, folder.name): scores(folder, seed) for seed in range(3) for folder in folders}
    table = pd.DataFrame({key: row for key, row in rows.items() if row}).T
    print(table.loc[0].round(3).to_string())
    by_seed = table.groupby(level=0)
    print(by_seed.mean().assign(worst=by_seed["against voting"].min()).round(4).to_string())


def rivals():
    """crowd-kit's MACE gives agents each other's spam unless ids first appear in order, so it also gets those."""
    from crowdkit.aggregation import GLAD, MACE, OneCoinDawidSkene

    for method, theirs in (("one-coin", OneCoinDawidSkene), ("mace", MACE), ("glad", GLAD)):
        for path in sorted(real.DATA.glob("crowd/*/reports.csv")):
            rows = real.read(path).drop_duplicates().rename(columns={"item": "task"})
            truth = real.read(path.with_name("truth.csv")).set_index("item").truth
            truth = truth[truth.index.isin(rows.task)]
            results = {
                "ours": next(fit(path.parent, "--method", method)).label,
                "crowd-kit": theirs().fit_predict(rows),
            }
            if method == "mace":
                codes, labels = pd.factorize(rows.label)
                in_order = theirs().fit_predict(rows.assign(worker=pd.factorize(rows.worker)[0], label=codes))
                results["with ids in order"] = in_order.map(dict(enumerate(labels)))
            scores = (f"{name} {(found[truth.index] == truth).mean():.4f}" for name, found in results.items())
            print(method, path.parent.name, *scores, sep=", ")
