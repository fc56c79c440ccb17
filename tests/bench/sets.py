"""The public data sets in the folder of --data, and how a result is scored on one."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

from runs import BINARY, WORK


def find(*patterns):
    if "CORROBORATE_DATA" not in os.environ:
        raise SystemExit("this part needs --data; docs/results.md says what the folder holds")
    top = Path(os.environ["CORROBORATE_DATA"])
    found = [path for pattern in patterns for path in sorted(top.glob(pattern)) if part(path, "reports")]
    if not found:
        raise SystemExit(f"{top} has no data set at {' or '.join(patterns)}")
    return found


def part(folder, name):
    """The file of reports, truth or edges, which may be compressed."""
    return next(folder.glob(f"{name}.csv*"), None)


def read(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False).rename(columns={"item": "event", "worker": "agent"})


def reports(folder):
    return read(part(folder, "reports")).drop_duplicates()


def truth(folder):
    """Of the events that have reports."""
    labels = read(part(folder, "truth")).set_index("event").truth
    return labels[labels.index.isin(reports(folder).event)]


def fit(folder, *flags, graph=True):
    """Runs `infer`, and returns a function that reads one of its tables."""
    out, edges = WORK / "out", part(folder, "edges") if graph else None
    words = [BINARY, "infer", part(folder, "reports"), *(["--graph", edges] if edges else []), *map(str, flags)]
    subprocess.run([*words, "--verbatim", "--out", out], check=True, capture_output=True)
    return lambda name: read(out / f"{name}.csv").pipe(lambda rows: rows.set_index(rows.columns[0]))


def right(truths, known):
    return truths.label[known.index] == known


def voting(folder, known):
    """Tied labels share the credit."""
    votes = reports(folder).value_counts(["event", "label"])
    leading = votes[votes == votes.groupby("event").transform("max")].reset_index()
    return leading.label.eq(leading.event.map(known)).groupby(leading.event).mean()[known.index].mean()


def calibration_error(truths, known):
    confidence = truths.confidence[known.index].astype(float)
    gaps = (confidence - right(truths, known)).groupby(np.minimum(confidence * 10 // 1, 9)).sum()
    return gaps.abs().sum() / len(known)
