"""Data sets for the benchmarks, and timed runs of the binary."""

import json
import os
import resource
import shutil
import subprocess
import time
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("CORROBORATE", TOP / "target/release/corroborate"))
WORK = TOP / "target/bench"


def made(name, make):
    """A folder that `make` fills once."""
    folder = WORK / name
    if not folder.exists():
        draft = WORK / f"{name}.draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        make(draft)
        draft.rename(folder)
    return folder


def scenario(name, *flags):
    words = [BINARY, "simulate", name, *flags, "--out"]
    return made("".join([name, *flags]), lambda out: subprocess.run([*words, out], check=True))


def real_shaped():
    """A million agents with long ids and heavy tails; or the data in $REAL_SHAPED."""
    return Path(os.environ["REAL_SHAPED"]) if "REAL_SHAPED" in os.environ else scenario("platform")


def inputs(folder, graph=True):
    return [folder / "reports.csv", *(["--graph", folder / "edges.csv"] if graph else [])]


def cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(*words, repeats=1, binary=BINARY):
    """The summary of the median run, with the time of the whole job as `wall`, and its processor time as `cpu`."""
    summaries = []
    for _ in range(repeats):
        started, used = time.perf_counter(), cpu_of_children()
        done = subprocess.run(
            [binary, *map(str, words), "--quiet", "--out", WORK / "out"], capture_output=True, text=True, check=False
        )
        times = {"wall": time.perf_counter() - started, "cpu": cpu_of_children() - used}
        assert done.returncode == 0, done.stderr
        summaries.append(json.loads((WORK / "out/summary.json").read_text()) | times)
    return sorted(summaries, key=lambda summary: summary["wall"])[repeats // 2]


def in_turn(*commands, repeats=3):
    """The median run of each command. They take turns, so that a slow spell of the machine falls on all alike."""
    rounds = [[run(*words) for words in commands] for _ in range(repeats)]
    return [sorted(runs, key=lambda summary: summary["wall"])[repeats // 2] for runs in zip(*rounds, strict=True)]


def brief(summary):
    phases = ", ".join(f"{phase} {seconds:.2f}" for phase, seconds in summary["seconds"].items() if phase != "total")
    accuracy = "" if summary["accuracy"] is None else f", accuracy {summary['accuracy']:.4f}"
    return f"{summary['wall']:.2f} s ({phases}), {summary['rounds']} rounds, {megabytes(summary)} MB{accuracy}"


def megabytes(summary):
    return round(summary["peak_memory_bytes"] / 1e6)


def unit_benchmark(name, **environment):
    """Runs the ignored test `bench::NAME`, in whichever crate has it, and prints its result."""
    words = ["cargo", "test", "--release", "--locked", "--lib", "--", "--ignored", "--nocapture", f"bench::{name}"]
    done = subprocess.run(words, cwd=TOP, env=os.environ | environment, capture_output=True, text=True, check=True)
    results = [line for line in done.stdout.splitlines() if line.startswith(f"{name}:")]
    assert results, f"no crate has the benchmark bench::{name}"
    print(*results)
