"""Adds rings of new accounts to a real data set."""

import itertools
import math
import random
from dataclasses import dataclass

import pandas as pd

import sets


@dataclass(frozen=True)
class Ring:
    count: int = 3
    # The share of the events that all rings together go for, and the share of those on which they lie.
    reach: float = 0.1
    lies: float = 1.0
    # Their reports on such an event, for each of the others'.
    force: float = 1.5
    # For each member: reports on those events, and on others, where it sides with the votes.
    activity: int = 3
    cover: int = 0
    slips: float = 0.0
    # For each member: links inside the ring and out of it. With `cliques`, those inside make cliques of that size.
    inside: int = 10
    outside: float = 0.2
    cliques: int = 0


def plant(source, out, ring, seed):
    """Writes reports.csv and edges.csv, and the lists members.csv and targets.csv."""
    draw, known, reports = random.Random(seed), sets.truth(source), sets.reports(source)
    labels, residents, crowd = sorted(set(reports.label)), sorted(set(reports.agent)), reports.event.value_counts()
    attacked = draw.sample(list(known.index), round(ring.reach * len(known)))
    lied_on = set(attacked[: round(ring.lies * len(attacked))])
    leading = reports.value_counts(["event", "label"]).reset_index().drop_duplicates("event")
    harmless = leading.loc[~leading.event.isin(attacked), ["event", "label"]].to_numpy().tolist()

    def other_than(label):
        return draw.choice([other for other in labels if other != label])

    said, ties, everyone = [], [], []
    for number in range(ring.count):
        turnouts = {event: math.ceil(ring.force * crowd[event]) for event in attacked[number :: ring.count]}
        size = max(sum(turnouts.values()) // ring.activity, *turnouts.values())
        members = [f"ring{number}-{place}" for place in range(size)]
        for event, turnout in turnouts.items():
            line = other_than(known[event]) if event in lied_on else known[event]
            for member in draw.sample(members, turnout):
                said.append((member, event, other_than(line) if draw.random() < ring.slips else line))
        for place, member in enumerate(members):
            said.extend((member, *pair) for pair in draw.sample(harmless, ring.cover))
            partners = (
                members[place - place % ring.cliques : place]
                if ring.cliques
                else draw.choices(members, k=ring.inside // 2)
            )
            strangers = draw.choices(residents, k=int(ring.outside + draw.random()))
            ties.extend(itertools.product([member], partners + strangers))
        everyone += members

    links = pd.concat([sets.read(sets.part(source, "edges")), pd.DataFrame(ties, columns=["source", "target"])])
    reports = pd.concat([reports, pd.DataFrame(said, columns=["agent", "event", "label"])])
    # All agents get new numbers, so that no id says who is a member.
    agents = sorted({*reports.agent, *links.source, *links.target, *everyone})
    numbers = dict(zip(agents, draw.sample(range(len(agents)), len(agents)), strict=True))
    reports.assign(agent=reports.agent.map(numbers)).to_csv(out / "reports.csv", index=False)
    links.map(numbers.get).to_csv(out / "edges.csv", index=False)
    pd.Series(everyone, name="agent").map(numbers).to_csv(out / "members.csv", index=False)
    pd.Series(sorted(lied_on) or attacked, name="event").to_csv(out / "targets.csv", index=False)
