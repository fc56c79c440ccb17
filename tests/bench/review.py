"""What answering the first rows of a review gains, on the real sets with 200 truths or more."""

import pandas as pd

import sets
from runs import WORK

ANSWERS = 30


def scores(folder, seed):
    known = sets.truth(folder)
    if len(known) < 200:
        return None
    table = sets.fit(folder, "--review", 100_000, "--seed", seed)
    before, listed = table("truths"), table("review").index
    answered = known[listed[listed.isin(known.index)][:ANSWERS]]
    answered.rename("gold").rename_axis("event").to_csv(WORK / "gold.csv")
    after, rest = sets.fit(folder, "--gold", WORK / "gold.csv", "--seed", seed)("truths"), known.drop(answered.index)
    voting, accuracy = sets.voting(folder, rest), sets.right(after, rest).mean()
    return {
        "voting": voting,
        "without gold": sets.right(before, rest).mean(),
        "with gold": accuracy,
        "against voting": accuracy - voting,
        "calibration without": sets.calibration_error(before, rest),
        "calibration with": sets.calibration_error(after, rest),
    }


def reviewed():
    folders = sets.find("crowd/*", "real/*")
    rows = {(seed, folder.name): scores(folder, seed) for seed in range(3) for folder in folders}
    table = pd.DataFrame({key: row for key, row in rows.items() if row}).T
    print(table.loc[0].round(3).to_string())
    by_seed = table.groupby(level=0)
    print(by_seed.mean().assign(worst=by_seed["against voting"].min()).round(4).to_string())
