"""Injects faults at seeded points. After each, a rerun on another number of ranks must give the fault-free results."""

import contextlib
import os
import random
import signal
import time
from collections import Counter
from pathlib import Path

from faults import fill, has_reached, saved, small_disk
from hosts import wait_until

KINDS = ["c-visit", "s-visit", "claims", "update"]
FAULTS = ["kill", "freeze", "cut", "full disk"]
FOLDERS = ["out", "ckpt", "model"]
SEARCH_STAGES = [None, "propagated", "merged", "links_tested", "attendance_suggested", "attendance_tested", "complete"]


def is_saving(kind="*"):
    with contextlib.suppress(OSError):
        return any(Path().glob(f"*/.{kind}-draft-*/part-*"))


def last_search_stage():
    return max((int(path.name[-8:]) for path in Path("ckpt").glob("search-*")), default=0)


def moments(job, lead, after):
    """For each phase, a test of whether it has begun."""

    def said(text):
        return lambda: text in lead.said()

    # S-VISIT needs only the first stage of the search.
    stage = 1 if job.kind == "s-visit" else 1 + after % 5
    if job.kind == "update":
        return {
            "loading": said("reading the model"),
            "updating": said("applying"),
            "saving": is_saving,
            "output": said("writing"),
        }
    return {
        "loading": said("reading"),
        "blocs": said("finding blocs"),
        "searched": lambda: last_search_stage() >= stage or saved(),
        "saving the search": lambda: (last_search_stage() >= stage - 1 and is_saving("search")) or saved(),
        "rounds": lambda: has_reached(after),
        "saving": lambda: has_reached(after) and is_saving(),
        "output": said("writing"),
    }


def strike(job, fault, ranks, victim):
    """Waits for every rank to end, and returns whether any has failed."""
    process = ranks[victim].process
    if fault == "kill":
        process.kill()
    elif fault == "freeze":
        process.send_signal(signal.SIGSTOP)
    elif fault == "cut":
        job.hosts.set_link(victim, "down")
    else:
        for folder in FOLDERS:
            # The job may take the last room first.
            with contextlib.suppress(OSError):
                fill(f"{folder}/ballast", leaving=0)
    due = (0, 1, 2) if fault == "full disk" else (0, 75)
    codes = [rank.end(*due) for rank in ranks if rank is not ranks[victim]]
    process.send_signal(signal.SIGCONT)
    codes.append(ranks[victim].end(*due, *[-signal.SIGKILL] * (fault == "kill")))
    for rank in ranks:
        errors = [line for line in rank.said().splitlines() if line.startswith("error")]
        assert len(errors) == (rank.process.returncode > 0) or rank.process.returncode < 0, rank.said()
        assert all(("No space" if fault == "full disk" else "rank") in line for line in errors), rank.said()
    if fault == "cut":
        job.hosts.set_link(victim, "up")
    for folder in FOLDERS:
        Path(folder, "ballast").unlink(missing_ok=True)
    return any(codes)


def attempt(job, fault, draw, pause):
    """Returns the phase that was hit, or nothing if the job was quicker."""
    job.clear()
    ranks = job.start(*job.saving, "--peer-timeout", 1, "--join-timeout", 60)
    phase, has_begun = draw.choice(sorted(moments(job, ranks[0], draw.randrange(1, 8)).items()))
    wait_until(lambda: has_begun() or ranks[0].process.poll() is not None, phase)
    time.sleep(pause)
    is_hit = strike(job, fault, ranks, draw.randrange(3))
    job.check_whole()
    if ranks[0].process.returncode == 0:
        job.check()
    newest = int(saved()[-1].name[-8:]) if saved() else None
    stage = SEARCH_STAGES[last_search_stage()] if newest is None else None
    summary = job.finish(*job.saving, "--peer-timeout", 60, size=draw.choice([1, 2, 4]))
    assert (summary["resumed_from_round"], summary["resumed_from_search_stage"]) == (newest, stage)
    return phase if is_hit else None


def campaign(job, points):
    """Takes those of the points that fall to this kind of job. Returns the hits by fault, and by phase."""
    hits = Counter()
    for point in (point for point in points if KINDS[point % 4] == job.kind):
        fault, draw, phase = FAULTS[(point // 4 + point) % 4], random.Random(point), None
        with contextlib.ExitStack() as disks:
            for folder in FOLDERS * (fault == "full disk"):
                disks.enter_context(small_disk(folder))
            for pause in (draw.uniform(0, 0.01), *[0] * 9):
                try:
                    phase = phase or attempt(job, fault, draw, pause)
                except AssertionError as error:
                    error.add_note(f"at point {point}, a {fault}, in {os.getcwd()}")
                    raise
        assert phase, f"point {point} never met the job"
        hits.update([fault, phase])
    return hits
