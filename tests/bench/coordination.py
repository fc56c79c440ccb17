"""Rings of many shapes, planted in real graphs, and who gets flagged."""

import numpy as np
import pandas as pd

import sets
from planting import Ring, plant
from runs import WORK, made

GRAPHS = ["real/wiki", "real/bitcoin-otc", "real/ciaodvd", "real/douban"]
LOOSE = {"slips": 0.1, "force": 2, "inside": 4, "outside": 0.5}
USUAL = {"plain": Ring(), "covered": Ring(cover=3), "loose": Ring(**LOOSE), "honest": Ring(lies=0, slips=0.2)}
UNLINKED = {"inside": 0, "outside": 0}
USUAL |= {
    "unlinked": Ring(**UNLINKED),
    "blended": Ring(inside=0, outside=5),
    "unlinked and sloppy": Ring(slips=0.1, force=2, **UNLINKED),
    "unlinked and covered": Ring(cover=3, **UNLINKED),
}
ATTACKS = {
    "one ring": Ring(count=1),
    "one loose ring": Ring(count=1, **LOOSE),
    "20 rings": Ring(count=20),
    "on 2% of events": Ring(reach=0.02),
    "on 30% of events": Ring(reach=0.3),
    "five times the force": Ring(force=7.5),
    "one report each": Ring(activity=1),
    "slips of 25%": Ring(slips=0.25, force=3),
    "2 links inside": Ring(inside=2),
    "unlinked, one report each": Ring(activity=1, **UNLINKED),
    "unlinked, 9 reports for cover": Ring(cover=9, **UNLINKED),
    "3 links out": Ring(outside=3),
    "10 links out": Ring(outside=10),
    "27 reports for cover": Ring(cover=27),
    "cliques of 50": Ring(cliques=50),
    "cliques of 10": Ring(cliques=10),
    "cliques of 3": Ring(cliques=3),
    "lies on a tenth of its turnouts": Ring(reach=0.5, lies=0.1),
}


def score(folder, known, before):
    table = sets.fit(folder)
    after, agents, blocs = sets.right(table("truths"), known), table("agents"), table("blocs")
    hit = known.index.isin(sets.read(folder / "targets.csv").event)
    discounted, flagged = agents.bloc.isin(blocs.index[blocs.concert.astype(float) > 0]), agents.flagged == "true"
    is_member = agents.index.isin(sets.read(folder / "members.csv").agent)
    return {
        "before": before[hit].mean(),
        "after": after[hit].mean(),
        "others": after[~hit].mean() - before[~hit].mean(),
        "members found": discounted[is_member].mean(),
        "members flagged": flagged[is_member].mean(),
        "others flagged": flagged[~is_member].mean(),
    }


def table(cases, seeds):
    def planted(name, source, seed):
        folder = f"planted-{name}-{source.name}-{seed}".replace(" ", "-")
        return made(folder, lambda out: plant(source, out, cases[name], seed))

    rows = {}
    for source in sets.find(*GRAPHS):
        known = sets.truth(source)
        before = sets.right(sets.fit(source)("truths"), known)
        for name, seed in ((name, seed) for name in cases for seed in seeds):
            rows[name, source.name, seed] = score(planted(name, source, seed), known, before)
    return pd.DataFrame(rows).T


def show(scores):
    by_case = scores.groupby(level=0, sort=False)
    worst = {"worst others": by_case["others"].min(), "most others flagged": by_case["others flagged"].max()}
    by_set = scores.after.groupby(level=[0, 1], sort=False).mean().unstack()
    print(np.round(by_case.mean().assign(**worst).join(by_set), 3).to_string())


def planted_rings():
    show(table(USUAL, range(3)))


def attacks():
    show(table(ATTACKS, range(1)))


def known_fakes():
    """Real data in which some accounts are known to be fakes."""
    (WORK / "free.toml").write_text("[c_visit]\nkeep_meaning = false\n")
    for folder in sets.find("marked/*", "suspects/*"):
        for graph in {False, bool(sets.part(folder, "edges"))}:
            known = sets.truth(folder)
            free = sets.fit(folder, "--config", WORK / "free.toml", graph=graph)("truths")
            fit = sets.fit(folder, graph=graph)
            flagged = fit("agents").query("flagged == 'true'").index
            said = [
                f"voting {sets.voting(folder, known):.3f}",
                f"c-visit {sets.right(fit('truths'), known).mean():.3f}",
                f"without keep_meaning {sets.right(free, known).mean():.3f}",
            ]
            for name in ("fakes", "honest"):
                if path := sets.part(folder, name):
                    listed = sets.read(path).agent
                    said.append(f"{flagged.isin(listed).sum()} of {len(listed)} {name}")
            print(f"{folder.name}{' with its graph' * graph}: {len(flagged)} flagged;", ", ".join(said))
