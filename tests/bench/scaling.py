"""What more workers gain and cost, and what a restart costs."""

import os
import re
import shutil
import statistics
import subprocess
import sys
from typing import Any

from runs import BINARY, TOP, WORK, brief, in_turn, inputs, megabytes, real_shaped, run, scenario

Summary = dict[str, Any]


def placed(processes: int, threads: int) -> list[str]:
    return ["--processes", str(processes), "--threads", str(threads)]


def threads() -> None:
    words = ["infer", *inputs(real_shaped())]
    one, two, apart, eight = in_turn(*([*words, *placed(*shape)] for shape in ((1, 1), (1, 2), (2, 1), (8, 1))))
    print(f"1 thread: {brief(one)}\n2 threads: {brief(two)}; {one['wall'] / two['wall']:.2f} times as fast")
    print(f"2 processes: {brief(apart)}; {apart['wall'] / two['wall']:.2f} times the time of 2 threads")
    print(f"8 processes: {eight['cpu']:.1f} s of processor time, {eight['cpu'] / one['cpu']:.2f} times one thread's")


def critical_path() -> None:
    """The processor time of one thread over the critical path of many, in all and for each phase."""
    shapes = ((1, 1), (1, 4), (1, 16), (1, 64), (1, 128), (1, 256), (4, 16))
    commands = [["infer", *inputs(real_shaped()), *placed(*shape)] for shape in shapes]
    turns = [[run(*words)["cpu_seconds"] for words in commands] for _ in range(3)]

    def median(position: int, phase: str, key: str) -> float:
        return float(statistics.median(turn[position][phase][key] for turn in turns))

    for position, (processes, count) in enumerate(shapes):
        paths = {phase: median(position, phase, "critical_path") for phase in turns[0][0]}
        cells = (
            f"{phase} {path:.3f} s ({median(0, phase, 'all_workers') / path:.1f})" for phase, path in paths.items()
        )
        work, barriers = (median(position, "total", key) for key in ("all_workers", "barriers"))
        print(f"{processes} x {count}: {', '.join(cells)}; all workers {work:.1f} s, {barriers:.0f} barriers")


def memory_and_traffic(data: list[Any], processes: int, count: int) -> Summary:
    """Prints a job's peak memory beside the estimate of `check`, and the bytes that its workers exchange."""
    words = [*data, *placed(processes, count)]
    said = subprocess.run([BINARY, "check", *map(str, words)], capture_output=True, text=True, check=True).stdout
    summary: Summary = run("infer", *words)
    estimate = re.findall("about (.+?) per", said)[0]
    exchanged = summary["bytes_exchanged"] / 1e6
    print(f"{processes} x {count}: {megabytes(summary)} MB, estimated {estimate}; {exchanged:.0f} MB exchanged")
    return summary


def processes() -> None:
    for shape in ((1, 1), (1, 2), (1, 64), (1, 256), (4, 8), (8, 1), (32, 1)):
        memory_and_traffic(inputs(real_shaped()), *shape)


def shares() -> None:
    """How much more than its share of the memory the largest of 16 processes holds."""
    data = inputs(scenario("platform", "--agents", "5000000"))
    alone, apart = (memory_and_traffic(data, count, 1) for count in (1, 16))
    print(f"the largest holds {16 * megabytes(apart) / megabytes(alone):.2f} times a sixteenth of one process's peak")


def checkpoints() -> None:
    """The cost of saving, and a rerun from the checkpoint of the last round."""
    words, folder = ["infer", *inputs(real_shaped()), "--threads", 2], WORK / "checkpoints"
    for interval in (300, 0):
        shutil.rmtree(folder, ignore_errors=True)
        summary = run(*words, "--checkpoint", folder, "--checkpoint-every", interval)
        share = summary["seconds"]["checkpoints"] / summary["wall"]
        print(f"--checkpoint-every {interval}: {share:.1%} of {brief(summary)}")
    fresh, rerun = in_turn(words, [*words, "--checkpoint", folder], repeats=5)
    assert rerun["resumed_from_round"] == fresh["rounds"]
    print(f"a rerun: {brief(rerun)}; {rerun['wall'] / fresh['wall']:.2f} of a fresh run's time")


def neighbours() -> None:
    """The README's sample on one core, alone and beside three busy programs. A fair share is 4 times the time."""
    roads, cores = TOP / "docs/sample/roads", os.sched_getaffinity(0)
    words = ["infer", roads / "reports.csv", "--graph", roads / "links.csv"]
    os.sched_setaffinity(0, {min(cores)})
    alone = run(*words, repeats=9)["wall"]
    busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(3)]
    try:
        beside = run(*words, repeats=9)["wall"]
    finally:
        for program in busy:
            program.kill()
            program.wait()
        os.sched_setaffinity(0, cores)
    print(f"{alone:.2f} s alone, {beside:.2f} s beside three busy programs: {beside / alone:.1f} times")
