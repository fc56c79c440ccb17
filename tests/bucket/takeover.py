"""Freezes a job at each of its write requests in turn, lets another job take over, and then delivers the request.

Three runs take part. The first has left files in the folder. The frozen one would change them. The last one writes the
same bytes as the first, so that a condition on an object's tag alone could not protect its files.

The held request is delivered after the last job has finished, and for updates also while it runs. FREEZE=all does both
for every kind of job, and also freezes at the requests that no reader can see, which otherwise only one kind does.
"""

import itertools
import os
import random
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import check_listed, end, results, run, start, store

EVERYTHING = os.environ.get("FREEZE") == "all"
BUSY = "another job is writing"


def is_lock(request):
    return request.path.endswith("-lock")


def is_write(request):
    """Plain renewals of the lock are left out, since their number depends on the clock."""
    is_renewal = is_lock(request) and request.command == "PUT" and "If-Match" in request.headers
    return request.command not in ("GET", "HEAD") and (not is_renewal or b"permits" in request.body)


def is_private(request):
    """Whether it only touches a trial object, or adds to an upload that no reader sees."""
    return bool(re.search(r"trial|\?uploads|partNumber=", request.path))


class Case:
    """One freeze, in a folder of its own. The jobs are told apart by their access keys."""

    all = {}  # noqa: RUF012
    numbers = itertools.count()

    def __init__(self, point, is_counted, wakes_at=None):
        self.number = next(self.numbers)
        self.folder = f"frozen{self.number}"
        self.url = f"s3://data/{self.folder}"
        self.point, self.is_counted, self.wakes_at = point, is_counted, wakes_at
        self.writes, self.later_requests, self.held = 0, 0, None
        self.frozen, self.woken, self.mutex = threading.Event(), threading.Event(), threading.Lock()
        self.has_locked = self.is_taken_over = False
        self.all[self.number] = self

    def of_frozen_job(self, request):
        with self.mutex:
            if not self.frozen.is_set() and is_write(request) and self.is_counted(request):
                if self.writes == self.point:
                    self.held = f"{request.command} {request.path}"
                    self.frozen.set()
                self.writes += 1
        if self.frozen.is_set():
            self.woken.wait(240)
        elif is_lock(request) and request.command == "PUT":
            self.has_locked = True
        request.forward()

    def of_later_job(self, request):
        if self.is_taken_over and self.wakes_at is not None:
            if self.later_requests == self.wakes_at:
                self.woken.set()
                self.job_ended.wait(240)
            self.later_requests += 1
        # A holder that seems to have ended is replaced after two seconds, and not after ten.
        seem_ended = (
            (lambda body: re.sub(rb'"process":\d+', b'"process":2147483647', body)) if is_lock(request) else None
        )
        request.forward(edit=seem_ended)
        self.is_taken_over |= is_lock(request) and request.command == "PUT"

    def freeze(self, *words):
        """Starts the job, and waits until it is frozen or has ended."""
        job = start(*words, AWS_ACCESS_KEY_ID=f"FROZEN{self.number}")
        self.job_ended = threading.Event()

        def wait():
            self.said, self.code = job.communicate()[1], job.returncode
            self.job_ended.set()
            self.frozen.set()

        threading.Thread(target=wait, daemon=True).start()
        assert self.frozen.wait(240)

    def later(self, *words, saying=""):
        return end(start(*words, AWS_ACCESS_KEY_ID=f"LATER{self.number}"), saying=saying)

    def wake(self):
        self.woken.set()
        assert self.job_ended.wait(240)
        assert self.code == 0 or self.code == 2 and BUSY in self.said, f"exit {self.code}:\n{self.said}"


def dispatch(request):
    job, number = re.search(
        r"Credential=(FROZEN|LATER)(\d+)", request.headers.get("Authorization", request.path)
    ).groups()
    case = Case.all[int(number)]
    case.of_frozen_job(request) if job == "FROZEN" else case.of_later_job(request)


def at_every_write(scenario, private=False, meanwhile=False):
    """Runs the scenario once to count its writes, and then once for each."""

    def play(case):
        try:
            scenario(case)
        except AssertionError as error:
            raise AssertionError(f"{case.folder}, frozen at {case.held}, woken at {case.wakes_at}") from error
        finally:
            case.woken.set()

    def is_counted(request):
        return private or EVERYTHING or not is_private(request)

    store.proxy.rule = dispatch
    play(undisturbed := Case(None, is_counted))
    assert undisturbed.code == 0 and undisturbed.writes > 5
    cases = [Case(point, is_counted) for point in range(undisturbed.writes)]
    if meanwhile or EVERYTHING:
        # The job that is frozen at its first write has no lock yet, and would be refused.
        cases += [Case(point, is_counted, random.Random(point).randrange(30)) for point in range(1, undisturbed.writes)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(play, cases))
    # A renewal that happens to list permits makes the count too high.
    assert sum(case.held is not None for case in cases) >= len(cases) - 4
    print(f"   {len(cases)} freezes")
    store.abort_uploads()


def small_crowd():
    draw = random.Random(0)
    rows = (f"a{agent},e{event},{int(draw.random() < 0.4)}\n" for agent in range(8) for event in range(12))
    Path("r.csv").write_text("agent,event,label\n" + "".join(rows))


def results_scenario(usual, other):
    small_crowd()
    job = ["infer", "r.csv", "--method", "majority", "--threads", 2]
    run(*job, *usual, "--out", "first")
    run(*job, *other, "--out", "other")

    def scenario(case):
        store.upload(Path("first"), case.folder)
        case.freeze(*job, *other, "--out", case.url)
        case.later(*job, *usual, "--out", case.url)
        before = store.files(case.folder)
        case.wake()
        after = store.files(case.folder)
        check_listed(after)
        winner = Path("first" if case.has_locked else "other")
        assert results(after) == {name: (winner / name).read_bytes() for name in results(after)}
        assert not case.has_locked or after.items() <= before.items()

    return scenario


def frozen_results():
    """The frozen job overwrites some tables, removes one, and adds one."""
    at_every_write(results_scenario(["--top", 1], ["--confusion"]))


def frozen_parts():
    """The frozen job overwrites parts, and removes the surplus ones and a whole table."""
    at_every_write(results_scenario(["--parts=5", "--top", 1], ["--parts=6"]))


def frozen_checkpoints():
    small_crowd()
    job = ["infer", "r.csv", "--rounds", 3, "--tolerance", 0, "--threads", 1, "--checkpoint-every", 0]
    expected = run(*job)

    def scenario(case):
        case.freeze(*job, "--checkpoint", case.url)
        assert case.later(*job, "--checkpoint", case.url) == expected
        case.wake()
        assert case.later(*job, "--checkpoint", case.url, saying="going on from the checkpoint of round 3") == expected

    at_every_write(scenario)


def frozen_updates():
    """Each update adds an event of its own, which the model must have if the update has exited 0.

    Two updates follow the frozen one, so that the number which it has chosen for its model is free again.
    """
    small_crowd()
    run("infer", "r.csv", "--threads", 1, "--save", "model")
    for name in ("frozen", "second", "third"):
        Path(f"{name}.csv").write_text(f"agent,event,label\na1,{name},1\n")

    def scenario(case):
        def update(name):
            return ["update", case.url, "--add-reports", f"{name}.csv", "--save", case.url, "--threads", 1]

        store.upload(Path("model"), case.folder)
        case.freeze(*update("frozen"))
        case.later(*update("second"))
        case.later(*update("third"))
        case.wake()
        truths = case.later("update", case.url, "--threads", 1)
        assert "\nsecond," in truths and "\nthird," in truths
        assert ("\nfrozen," in truths) == (case.code == 0), case.said

    at_every_write(scenario, private=True, meanwhile=True)


CHECKS = [frozen_results, frozen_parts, frozen_checkpoints, frozen_updates]
