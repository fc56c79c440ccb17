"""Rings of many shapes, planted in real graphs by the reference's rings.py, and who gets flagged."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from runs import BINARY, SCENARIOS, WORK, made

sys.path.append(str(SCENARIOS.parent))
import real
import rings

Plan = rings.Plan
ATTACKS = {
    "one ring": Plan(rings=1),
    "one loose ring": Plan(rings=1, slip=0.1, force=2, degree=4, outside=0.5),
    "20 rings": Plan(rings=20),
    "on 2% of events": Plan(share=0.02),
    "on 30% of events": Plan(share=0.3),
    "five times the force": Plan(force=7.5),
    "one report each": Plan(activity=1),
    "slips of 25%": Plan(slip=0.25, force=3),
    "2 links inside": Plan(degree=2),
    "no links inside": Plan(degree=0),
    "3 links out": Plan(outside=3),
    "10 links out": Plan(outside=10),
    "27 reports for cover": Plan(cover=27),
}


def cut_up(folder, size):
    """Takes out the links inside each ring, and makes cliques of `size` members."""
    members, links = pd.read_csv(folder / "rings.csv"), pd.read_csv(folder / "edges.csv")
    links = links[~(links.source.isin(members.agent) & links.target.isin(members.agent))]
    cells = members.assign(cell=members.groupby("ring").cumcount() // size)
    pairs = cells.merge(cells, on=["ring", "cell"]).query("agent_x < agent_y")
    inside = pd.DataFrame({"source": pairs.agent_x, "target": pairs.agent_y})
    pd.concat([links, inside]).to_csv(folder / "edges.csv", index=False)


def mostly_honest(folder):
    """Has each ring give the truth on nine in ten of its events. Returns the others."""
    reports, truth = pd.read_csv(folder / "reports.csv"), pd.read_csv(folder / "truth.csv", index_col=0).truth
    theirs = reports.agent.isin(pd.read_csv(folder / "rings.csv").agent)
    lies = reports.event[theirs].unique()[::10]
    honest = theirs & ~reports.event.isin(lies)
    reports.loc[honest, "label"] = reports.event[honest].map(truth)
    reports.to_csv(folder / "reports.csv", index=False)
    return lies


CHANGED = {
    "cut into cliques of 50": (Plan(), lambda folder: cut_up(folder, 50)),
    "cut into cliques of 10": (Plan(), lambda folder: cut_up(folder, 10)),
    "cut into cliques of 3": (Plan(), lambda folder: cut_up(folder, 3)),
    "lies on a tenth of its turnouts": (Plan(share=0.5), mostly_honest),
}


def planted(name, source, plan, seed, change=None):
    def make(out):
        targets = rings.plant(source, out / "data", plan, seed)
        fewer = change and change(out / "data")
        pd.Series(targets if fewer is None else fewer, name="event").to_csv(out / "targets.csv")

    return made(f"ring-{name}-{source.name}-{seed}".replace(" ", "-"), make)


def score(folder, before, flags):
    out, data = WORK / "out", folder / "data"
    words = [BINARY, "infer", data / "reports.csv", "--graph", data / "edges.csv", "--out", out, *flags]
    subprocess.run(words, check=True, capture_output=True)
    right = real.read(out / "truths.csv").set_index("event").label[before.index] == real.truth(data)
    hit = before.index.isin(real.read(folder / "targets.csv").event)
    agents, blocs = pd.read_csv(out / "agents.csv"), pd.read_csv(out / "blocs.csv")
    flagged = agents.bloc.isin(blocs.bloc[blocs.concert > 0])
    is_member = agents.agent.isin(pd.read_csv(data / "rings.csv").agent)
    return {
        "before": before[hit].mean(),
        "after": right[hit].mean(),
        "others": right[~hit].mean() - before[~hit].mean(),
        "members flagged": flagged[is_member].mean(),
        "others flagged": flagged[~is_member].mean(),
    }


def table(cases, seeds, flags=()):
    rows = {}
    for source in (Path(real.DATA, "real", name) for name in rings.SETS):
        before = real.product(BINARY, source, flags).right
        for (name, (plan, change)), seed in ((case, seed) for case in cases.items() for seed in seeds):
            rows[name, source.name, seed] = score(planted(name, source, plan, seed, change), before, flags)
    return pd.DataFrame(rows).T


def show(scores):
    by_case = scores.groupby(level=0, sort=False)
    worst = {"worst others": by_case["others"].min(), "most others flagged": by_case["others flagged"].max()}
    by_set = scores.after.groupby(level=[0, 1], sort=False).mean().unstack()
    print(np.round(by_case.mean().assign(**worst).join(by_set), 3).to_string())


def planted_rings():
    show(table({name: (plan, None) for name, plan in rings.PLANS.items()}, range(3)))


def attacks():
    show(table({name: (plan, None) for name, plan in ATTACKS.items()} | CHANGED, range(1)))
