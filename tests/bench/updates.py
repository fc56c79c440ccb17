"""Speed, accuracy and memory of `update`."""

import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

from runs import BINARY, WORK, brief, in_turn, inputs, made, run, scenario, unit_benchmark

TWO = ["--threads", 2]
KINDS = {"reports": "reports", "edges": "links"}


def held_back():
    """`large` without 1% of its reports and links, and those."""

    def make(out):
        for name in KINDS:
            rows = pd.read_csv(scenario("large") / f"{name}.csv").sample(frac=1, random_state=0)
            rows[len(rows) // 100 :].to_csv(out / f"{name}.csv", index=False)
            rows[: len(rows) // 100].to_csv(out / f"new-{name}.csv", index=False)

    return made("held-back", make)


def update():
    old, large = held_back(), scenario("large")
    run("infer", *inputs(old), *TWO, "--save", WORK / "model")
    scored = [*TWO, "--truth", large / "truth.csv"]
    words = [
        "update",
        WORK / "model",
        "--add-reports",
        old / "new-reports.csv",
        "--add-links",
        old / "new-edges.csv",
        *scored,
    ]
    fresh, *updates = in_turn(["infer", *inputs(large), *scored], words, [*words, "--save", WORK / "next"])
    print(f"fresh: {brief(fresh)}")
    for name, summary in zip(("update", "update --save"), updates, strict=True):
        print(f"{name}: {brief(summary)}; {summary['wall'] / fresh['wall']:.2f} of the time")
    print(updates[0]["update"])
    unit_benchmark("arrange")


class Follower:
    def __init__(self, model):
        self.inbox = WORK / "inbox"
        shutil.rmtree(self.inbox, ignore_errors=True)
        words = [BINARY, "update", model, "--follow", self.inbox, "--threads", "2"]
        self.process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        self.wait_for("following")

    def wait_for(self, word):
        return next(line for line in self.process.stderr if line.startswith(word))

    def take(self, name, tables):
        """The seconds until the answer, and until the batch is committed too."""
        (WORK / "batch").mkdir()
        for file, rows in tables.items():
            rows.to_csv(WORK / "batch" / f"{file}.csv", index=False)
        started = time.perf_counter()
        (WORK / "batch").rename(self.inbox / name)
        return int(re.search(r"in (\d+) ms", self.wait_for("applied"))[1]) / 1000, time.perf_counter() - started

    def megabytes(self, field="VmRSS"):
        return (
            int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1])
            * 1024
            // 10**6
        )

    def stop(self):
        self.process.terminate()
        self.process.communicate()


def follow():
    old = held_back()
    fresh = run("infer", *inputs(old), *TWO, "--save", WORK / "model")
    fresh = fresh["wall"] - fresh["seconds"]["save"]
    new = {kind: pd.read_csv(old / f"new-{name}.csv") for name, kind in KINDS.items()}
    follower = Follower(WORK / "model")
    times = [
        follower.take(f"{i:03}", {kind: rows[50 * i : 50 * i + 50] for kind, rows in new.items()}) for i in range(21)
    ]
    answered, committed = np.median(times, 0)
    print(f"100 changes: answered in {answered:.3f} s, 1/{fresh / answered:.0f} of a fresh run's {fresh:.2f} s")
    print(f"committed in {committed:.3f} s")
    print(f"memory: {follower.megabytes()} MB, at most {follower.megabytes('VmHWM')} MB")
    follower.stop()


def drift():
    """100 batches on `social`, each adding and removing 0.2% of the rows. A fifth of the data is replaced."""
    social, final = scenario("social"), WORK / "drift"
    final.mkdir(exist_ok=True)
    data = {name: pd.read_csv(social / f"{name}.csv") for name in KINDS}
    # Removing a row removes its repeats too, so there must be none.
    data["edges"] = pd.DataFrame(np.sort(data["edges"]), columns=data["edges"].columns)
    data = {name: rows.drop_duplicates().sample(frac=1, random_state=0) for name, rows in data.items()}
    step = {name: len(rows) // 600 for name, rows in data.items()}
    for name, rows in data.items():
        rows[: 500 * step[name]].to_csv(final / f"{name}.csv", index=False)
    run("infer", *inputs(final), "--save", WORK / "drifting")
    follower, memory = Follower(WORK / "drifting"), []
    for batch in range(100):
        cuts = [
            (verb, name, (first + batch) * step[name])
            for verb, first in (("remove", 0), ("add", 500))
            for name in KINDS
        ]
        follower.take(
            f"{batch:03}", {f"{verb}-{KINDS[name]}": data[name][at : at + step[name]] for verb, name, at in cuts}
        )
        memory.append(follower.megabytes())
    follower.stop()
    for name, rows in data.items():
        rows[100 * step[name] : 600 * step[name]].to_csv(final / f"{name}.csv", index=False)
    truth = ["--truth", social / "truth.csv"]
    updated, fresh = run("update", WORK / "drifting", *truth), run("infer", *inputs(final), *truth)
    assert all(updated["counts"][count] == fresh["counts"][count] for count in ("agents", "events", "reports", "links"))
    print(f"accuracy after 100 batches {updated['accuracy']:.4f}, fresh {fresh['accuracy']:.4f}")
    print("median MB by 20 batches:", [int(np.median(memory[at : at + 20])) for at in range(0, 100, 20)])
