"""Speed and memory of `infer`."""

import os
import subprocess
import time
import warnings

import numpy as np
import pandas as pd

from runs import BINARY, WORK, brief, in_turn, inputs, made, megabytes, real_shaped, run, scenario, unit_benchmark

TWO = ["--threads", 2]


def peer():
    """crowd-kit's time leaves out starting Python and importing it; ours is of the whole process."""
    from crowdkit.aggregation import DawidSkene

    data, started = real_shaped(), time.perf_counter()
    reports = pd.read_csv(data / "reports.csv").rename(columns={"agent": "worker", "event": "task"})
    model = DawidSkene(n_iter=20, tol=-np.inf)
    labels = model.fit_predict(reports)
    labels.to_csv(WORK / "peer.csv")
    theirs = time.perf_counter() - started
    assert len(model.loss_history_) == 20
    truth = pd.read_csv(data / "truth.csv", index_col="event").truth
    print(f"crowd-kit: {theirs:.1f} s, accuracy {(labels[truth.index] == truth).mean():.4f}")
    for name, words in (
        ("c-visit", inputs(data)),
        ("s-visit", [*inputs(data), "--method", "s-visit"]),
        ("dawid-skene", [*inputs(data, False), "--method", "dawid-skene", "--rounds", 20, "--tolerance", 0]),
    ):
        ours = run("infer", *words, *TWO, "--truth", data / "truth.csv", repeats=3)
        print(f"{name}: {brief(ours)}; {theirs / ours['wall']:.1f} times as fast")


def frames():
    """The Python package, which has to be installed, beside the command. Importing it is left out."""
    import corroborate

    large, infer = scenario("large"), corroborate.infer
    reports, links = (pd.read_csv(large / f"{name}.csv") for name in ("reports", "edges"))
    for method, graph in (("c-visit", links), ("c-visit", None), ("dawid-skene", None), ("majority", None)):
        times = []
        for _ in range(5):
            started = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                fit = infer(reports, graph, method=method, threads=2, progress=False)
            assert len(fit.truths) and len(fit.agents)
            spent = time.perf_counter() - started
            del fit
            times.append([spent, run("infer", *inputs(large, graph is not None), *TWO, "--method", method)["wall"]])
        frame, command = np.median(times, axis=0)
        with_graph = " with the graph" * (graph is not None)
        print(f"{method}{with_graph}: {frame:.2f} s from pandas, {command:.2f} s from CSV; {frame / command:.2f} times")


def formats():
    """Loading, against pyarrow's reader and its encoding of the ids; and the whole run from other formats."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    data, names = real_shaped(), ("reports", "edges")

    def make(out):
        for name in names:
            pyarrow.parquet.write_table(pyarrow.csv.read_csv(data / f"{name}.csv"), out / f"{name}.parquet")
            with (out / f"{name}.gz").open("wb") as packed:
                subprocess.run(["gzip", "-1", "--stdout", data / f"{name}.csv"], stdout=packed, check=True)

    def by_pyarrow():
        started = time.perf_counter()
        reports, edges = (pyarrow.csv.read_csv(data / f"{name}.csv") for name in names)
        pa.chunked_array(reports["agent"].chunks + edges["source"].chunks + edges["target"].chunks).dictionary_encode()
        reports["event"].dictionary_encode()
        reports["label"].dictionary_encode()
        return time.perf_counter() - started

    pa.set_cpu_count(2)
    other = made(f"{data.name}-formats", make)
    forms = [
        ["infer", other / f"reports.{form}", "--graph", other / f"edges.{form}", *TWO] for form in ("gz", "parquet")
    ]
    plain, gzip, parquet = in_turn(["infer", *inputs(data), *TWO], *forms)
    ours, theirs = plain["seconds"]["load"], np.median([by_pyarrow() for _ in range(3)])
    print(f"CSV: {brief(plain)}; loading takes {ours / theirs:.2f} of pyarrow's {theirs:.2f} s")
    for name, summary in (("gzip", gzip), ("Parquet", parquet)):
        print(f"{name}: {brief(summary)}; {summary['wall'] / plain['wall']:.2f} times the time")


def earlier():
    """Against another build, in $EARLIER. It runs only when it is named."""
    for data in (real_shaped(), scenario("large")):
        words = ["infer", *inputs(data), *TWO, "--truth", data / "truth.csv"]
        turns = [[run(*words, binary=binary) for binary in (os.environ["EARLIER"], BINARY)] for _ in range(3)]
        then, now = (sorted(runs, key=lambda summary: summary["wall"])[1] for runs in zip(*turns, strict=True))
        print(f"{data.name}, then: {brief(then)}\nnow: {brief(now)}; {then['wall'] / now['wall']:.2f} times as fast")


def growth():
    sets = [scenario("large", "--agents", "100000"), scenario("large")]
    small, big = in_turn(*(["infer", *inputs(folder), *TWO, "--truth", folder / "truth.csv"] for folder in sets))
    print(f"100,000 agents: {brief(small)}\n1 million: {brief(big)}")
    print(f"the rounds take {big['seconds']['rounds'] / small['seconds']['rounds']:.1f} times as long")


def encryption():
    """It cannot be turned off, so this needs a build without it, in $UNENCRYPTED. It runs only when it is named."""
    words = ["infer", *inputs(scenario("large")), "--processes", 2, "--threads", 1]
    turns = [[run(*words, binary=binary)["wall"] for binary in (os.environ["UNENCRYPTED"], BINARY)] for _ in range(11)]
    plain, encrypted = np.median(turns, axis=0)
    print(f"{plain:.2f} s without, {encrypted:.2f} s with: {encrypted / plain:.2f} times the time")


def sweep():
    unit_benchmark("sweep", BENCH_DATA=str(scenario("large")))


def hubs():
    large = scenario("large")

    def make(out):
        truth, draw = pd.read_csv(large / "truth.csv").truth.to_numpy(), np.random.default_rng(0)
        events = np.resize(pd.read_csv(large / "truth.csv").event.to_numpy(), 500_000)
        events[len(truth) :] = 600_000 + np.arange(500_000 - len(truth))
        right = np.where(draw.random(500_000) < 0.7, np.resize(truth, 500_000), draw.integers(4, size=500_000))
        busy = pd.DataFrame({"agent": 1_000_001, "event": events, "label": right})
        famous = pd.DataFrame(
            {"agent": 2 * np.arange(500_000), "event": 700_000, "label": draw.integers(4, size=500_000)}
        )
        pd.concat([busy, famous]).to_csv(out / "reports.csv", index=False)
        pd.DataFrame({"source": 1_000_000, "target": np.arange(1_000_000)}).to_csv(out / "edges.csv", index=False)

    plain = ["infer", *inputs(large), *TWO, "--truth", large / "truth.csv"]
    extra = made("hubs", make)
    without, added = in_turn(plain, ["infer", extra / "reports.csv", *plain[1:], "--graph", extra / "edges.csv"])
    print(f"without: {brief(without)}\nwith hubs: {brief(added)}; {added['wall'] / without['wall']:.2f} times the time")


def loading():
    sets = [scenario("large", "--agents", "100000"), scenario("large", "--agents", "300000"), scenario("large")]
    for summary in in_turn(*(["infer", *inputs(folder), *TWO, "--method", "majority"] for folder in sets), repeats=5):
        print(f"{summary['counts']['agents']} agents: load {summary['seconds']['load']:.3f} s, {megabytes(summary)} MB")


def simulated(name, agents):
    folder = scenario(name, "--agents", str(agents))
    return ["infer", *inputs(folder), "--truth", folder / "truth.csv"]


def tenfold():
    words = simulated("large", 10_000_000)
    alone, apart = run(*words, *TWO), run(*words, "--processes", 8, "--threads", 1)
    print(f"{alone['counts']['links']} links, 1 process: {brief(alone)}\n8 processes: {brief(apart)}")
    print(f"the largest holds {megabytes(apart) / megabytes(alone):.2f} of what one alone does")


def largest():
    """About what fits in 23 GB. It runs only when it is named."""
    summary = run(*simulated("platform", 45_000_000), *TWO)
    print(f"{summary['counts']['reports']} reports, {summary['counts']['links']} links: {brief(summary)}")
