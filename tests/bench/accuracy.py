"""The figures of docs/results.md and docs/claims.md."""

import io
import itertools
import shutil
import subprocess

import numpy as np
import pandas as pd

import sets
from runs import BINARY, TOP, WORK, inputs, run, scenario


def score(folder, *flags):
    words = inputs(folder, sets.part(folder, "edges") is not None)
    return run("infer", *words, "--truth", folder / "truth.csv", *flags)["score"]


def social():
    """Each is the mean of three seeds."""
    for flags in (["--groups", "8"], [], ["--groups", "1000"], ["--useless-graph"]):
        folders = [scenario("social", *flags, "--seed", str(seed)) for seed in range(3)]
        for method in ("majority", "s-visit", "c-visit"):
            means = pd.DataFrame(score(folder, "--method", method) for folder in folders).mean(numeric_only=True)
            print(*flags, f"{method}: {means.accuracy:.3f}, calibration error {means.calibration_error:.3f}")


def public():
    def scores(folder):
        known, truths = sets.truth(folder), sets.fit(folder)("truths")
        row = {
            "events": len(known),
            "majority": sets.voting(folder, known),
            "c-visit": sets.right(truths, known).mean(),
        }
        row["calibration error"] = sets.calibration_error(truths, known)
        row["--independent"] = sets.right(sets.fit(folder, "--independent")("truths"), known).mean()
        if sets.part(folder, "edges"):
            row["graph gain"] = row["c-visit"] - sets.right(sets.fit(folder, graph=False)("truths"), known).mean()
        return row

    for kind in ("crowd", "real", "claims"):
        table = pd.DataFrame({folder.name: scores(folder) for folder in sets.find(f"{kind}/*")}).T
        table.loc["mean"] = table.mean()
        print(table.round(4).to_string())


def with_typos(folder, seed):
    """A copy of a data set in which four reports have labels that no one else uses."""
    copy = WORK / "typos"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("reports.*"))
    reports = sets.read(sets.part(folder, "reports"))
    reports.loc[reports.sample(4, random_state=seed).index, "label"] = [f"typo{number}" for number in range(4)]
    reports.to_csv(copy / "reports.csv", index=False)
    return copy


def typos():
    """The change of accuracy that four misspelt labels cause, for three seeds."""
    (WORK / "keep.toml").write_text("keep_rare_labels = true\n")
    real = [folder for folder in sets.find("crowd/*", "real/*", "marked/*") if len(sets.truth(folder)) >= 100]
    small = [scenario("social", "--agents", "500", "--groups", "16", "--seed", str(seed)) for seed in range(12)]
    for name, folders in (("real", real), ("simulated", small)):
        changes = []
        for folder in folders:
            known = sets.truth(folder)
            before = sets.right(sets.fit(folder)("truths"), known).mean()
            for seed in range(3):
                copy = with_typos(folder, seed)
                fits = (sets.fit(copy, *flags)("truths") for flags in ([], ["--config", WORK / "keep.toml"]))
                changes.append([sets.right(truths, known).mean() - before for truths in fits])
        table = pd.DataFrame(changes, columns=["default", "keep_rare_labels"]).agg(["mean", "min"])
        print(f"{len(folders)} {name} sets\n{table.round(3).to_string()}")


def choices():
    """Chooses three constants on all real sets but one, and scores that one; each in turn."""
    grid = list(itertools.product([20, 50, 150], [0, 3, 10, 20], [1, 3, 10]))
    scores, crowd, movies = [], sets.find("crowd/*"), sets.find("imdb-*")
    for concentration, smoothing, pull in grid:
        settings = f"[c_visit]\nconcentration = {concentration}\nlabel_smoothing = {smoothing}\nleast_pull = {pull}\n"
        (WORK / "choice.toml").write_text(settings)
        scores.append([score(folder, "--config", WORK / "choice.toml")["accuracy"] for folder in crowd + movies])
    scores = np.array(scores)
    chosen = [np.delete(scores, left_out, 1).mean(1).argmax() for left_out in range(scores.shape[1])]
    held_out, means = (
        [scores[choice, left_out] for left_out, choice in enumerate(chosen)],
        scores[:, : len(crowd)].mean(1),
    )
    print("chosen:", [grid[choice] for choice in chosen])
    print(f"held out: crowd-mean {np.mean(held_out[:-2]):.4f}, imdb {held_out[-2]:.3f} and {held_out[-1]:.3f}")
    print(f"crowd-mean over the whole grid: {means.min():.4f} to {means.max():.4f}")


def movies():
    for folder, config in itertools.product(
        sets.find("imdb-*"), ([], ["--methods", "visit,s-visit", "--config", TOP / "configs/paper.toml"])
    ):
        words = [BINARY, "compare", *inputs(folder), "--truth", folder / "truth.csv", "--quiet", *config]
        table = pd.read_csv(io.BytesIO(subprocess.run(words, capture_output=True, check=True).stdout))
        print(
            folder.name,
            *config[2:3],
            *(f"{row[0]} {row[1]:.3f} ({row[2]:.2f}-{row[3]:.2f})" for row in table.to_numpy()),
            sep="; ",
        )
