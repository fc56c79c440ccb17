"""The cost of many labels."""

import numpy as np
import pandas as pd

from runs import brief, in_turn, made, megabytes


def claims(labels):
    """A million reports, five to an event, by 50,000 agents of different skill."""

    def make(out):
        draw = np.random.default_rng(0)
        truth, event, agent = (
            draw.integers(labels, size=200_000),
            np.arange(10**6) // 5,
            draw.integers(50_000, size=10**6),
        )
        knows = draw.random(10**6) < draw.uniform(0.3, 0.9, 50_000)[agent]
        label = np.where(knows, truth[event], draw.integers(labels, size=10**6))
        pd.DataFrame({"agent": agent, "event": event, "label": label}).to_csv(out / "reports.csv", index=False)

    return made(f"labels{labels}", make) / "reports.csv"


def many_labels():
    cases = {"10": [claims(10)], "1,000 with --top 3": [claims(1000), "--top", 3], "100,000": [claims(100_000)]}
    runs = in_turn(*(["infer", *words, "--threads", 2] for words in cases.values()))
    for name, summary in zip(cases, runs, strict=True):
        time, memory = summary["wall"] / runs[0]["wall"], megabytes(summary) / megabytes(runs[0])
        print(f"{name}: {brief(summary)}; {time:.2f} times the time, {memory:.2f} times the memory")
