"""Loading from a bucket on loopback, with and without a delay before each reply."""

import json
import subprocess
import sys

import numpy as np

from runs import BINARY, TOP, WORK, real_shaped


def bucket():
    sys.path.append(str(TOP / "tests/bucket"))
    from server import Store, delayed

    def load(seconds):
        store.proxy.rule = delayed(seconds)
        words = ["infer", "s3://data/reports.csv", "--graph", "s3://data/edges.csv", "--method", "majority", "--quiet"]
        subprocess.run([BINARY, *words, "--threads=2", "--out", WORK / "out"], env=store.environment(), check=True)
        return json.loads((WORK / "out/summary.json").read_text())["seconds"]["load"]

    with Store() as store:
        for name in ("reports.csv", "edges.csv"):
            store.put(name, (real_shaped() / name).read_bytes())
        prompt, slow = np.median([[load(0), load(0.03)] for _ in range(3)], axis=0)
    print(f"loading takes {prompt:.1f} s, and {slow:.1f} s with 30 ms of delay: {slow / prompt:.2f} times the time")
