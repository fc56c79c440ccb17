"""How steady the flags are between seeds and between nights, and who is listed as isolated."""

import itertools
import json
import shutil
import subprocess

import numpy as np
import pandas as pd

import sets
from runs import BINARY, WORK

SEEDS = range(10)
NIGHTS = 30


def run(*words):
    subprocess.run([BINARY, *map(str, words), "--out", WORK / "out"], check=True, capture_output=True)
    return [
        sets.read(WORK / f"out/{name}.csv").pipe(lambda rows: rows.set_index(rows.columns[0]))
        for name in ("agents", "blocs")
    ]


def accused(agents, blocs):
    """The members of flagged blocs, and those among them who are flagged themselves."""
    members = agents.bloc.isin(blocs.index[blocs.concert.astype(float) > 0])
    return {"members": set(agents.index[members]), "flagged": set(agents.index[agents.flagged == "true"])}


def span(values):
    return f"{min(values)} to {max(values)}"


def steady_flags():
    """The flags on Bitcoin OTC at ten seeds, by one search and by the default."""
    (folder,) = sets.find("marked/bitcoin-otc-fraud")
    fakes, honest = (set(sets.read(sets.part(folder, name)).agent) for name in ("fakes", "honest"))
    (WORK / "once.toml").write_text("[blocs]\nsearches = 1\n")
    for name, flags, graph in (
        ("default", [], True),
        ("no graph", [], False),
        ("one search", ["--config", WORK / "once.toml"], True),
    ):
        fits = (sets.fit(folder, "--seed", seed, *flags, graph=graph) for seed in SEEDS)
        runs = [accused(fit("agents"), fit("blocs")) for fit in fits]
        for kind in ("members", "flagged"):
            found = [one[kind] for one in runs]
            overlap = np.mean([len(a & b) / len(a | b) for a, b in itertools.combinations(found, 2)])
            counts = (span([len(one & among) for one in found]) for among in (set().union(*found), fakes, honest))
            print(
                "{}: {} {}, of whom {} fraudsters and {} honest; overlap {:.2f}".format(
                    name, next(counts), kind, *counts, overlap
                )
            )


def nightly_flags():
    """Fits Bitcoin OTC without its last days, and adds one day after another."""
    (folder,) = sets.find("marked/bitcoin-otc-fraud")
    reports, batch, model = pd.read_csv(sets.part(folder, "reports")), WORK / "batch.csv", WORK / "nightly"
    days = sorted(set(reports.time))[-NIGHTS:]
    for seed in range(3):
        shutil.rmtree(model, ignore_errors=True)
        reports[reports.time < days[0]].to_csv(batch, index=False)
        nights = [accused(*run("infer", batch, "--graph", sets.part(folder, "edges"), "--seed", seed, "--save", model))]
        for day in days:
            reports[reports.time == day].to_csv(batch, index=False)
            nights.append(accused(*run("update", model, "--add-reports", batch, "--save", model)))
        for kind in ("members", "flagged"):
            ever = set().union(*(night[kind] for night in nights))
            states = ["".join(str(int(agent in night[kind])) for night in nights) for agent in ever]
            cleared, again = sum("10" in state for state in states), sum("01" in state.lstrip("0") for state in states)
            print(f"seed {seed}: {len(ever)} {kind} at some time, {cleared} cleared, and {again} flagged again")


def isolated_blocs():
    for folder in sets.find("suspects/*", "marked/*", "crowd/*", "real/*"):
        fakes = set(sets.read(path).agent) if (path := sets.part(folder, "fakes")) else set()
        found = []
        for seed in SEEDS:
            fit = sets.fit(folder, "--seed", seed, "--rounds", 1)
            agents, blocs = fit("agents"), fit("blocs")
            found.append(set(agents.index[agents.bloc.isin(blocs.index[blocs.isolated == "true"])]))
        if any(found):
            counts = span([len(one & fakes) for one in found]), span([len(one - fakes) for one in found])
            print(f"{folder.name}: {counts[0]} of {len(fakes)} known fakes, and {counts[1]} others")


def large_rings():
    """Simulated rings that attack a tenth of all events, without their links."""
    for (agents, rings), seed in itertools.product([(4000, 1), (4000, 2), (200_000, 2)], range(3)):
        data = WORK / "large-rings"
        words = ["simulate", "social", "--agents", agents, "--rings", rings, "--seed", seed, "--out", data]
        subprocess.run([BINARY, *map(str, words)], check=True, capture_output=True)
        found, _ = run("infer", data / "reports.csv", "--truth", data / "truth.csv")
        is_flagged, is_member = found.flagged == "true", found.index.astype(int) >= agents
        accuracy = json.loads((WORK / "out/summary.json").read_text())["accuracy"]
        shares = (
            f"{is_flagged[is_member].mean():.1%} of members and {is_flagged[~is_member].mean():.1%} of others flagged"
        )
        print(f"{agents} agents, {rings} rings, seed {seed}: {shares}, accuracy {accuracy:.3f}")
