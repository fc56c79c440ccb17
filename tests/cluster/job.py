"""The job that every cluster test runs, and the bytes that it must give."""

import itertools
import json
import os
import random
import shutil
import subprocess
from pathlib import Path

from hosts import ADDRESSES, sh

RESULTS = ["truths.csv", "agents.csv", "communities.json", "blocs.csv", "swayed.csv", "review.csv"]
MORE = {"claims": ["candidates.csv"]}


def write_data(folder, agents):
    """Thirty groups and a ring; more reports and a second ring for `update`; and claims, some of them copied."""
    draw, events = random.Random(1), agents // 2

    def write(name, header, rows):
        (folder / name).write_text(header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))

    def report():
        agent, event = draw.randrange(agents), draw.randrange(events)
        return agent, f"e{event}", event % 3 if draw.random() < (0.9, 0.6, 0.1)[agent % 3] else draw.randrange(3)

    def claim():
        agent, event = draw.randrange(agents), draw.randrange(events)
        return agent, f"e{event}", f"v{event}-{0 if draw.random() < (0.9, 0.6, 0.3)[agent % 3] else draw.randrange(5)}"

    def ring(name, first, label):
        members = [f"{name}{member}" for member in range(20)]
        reports = [(member, f"e{event}", label(event)) for member in members for event in range(first, first + 60)]
        return reports, list(itertools.combinations(members, 2))

    (old, old_links), (new, new_links) = (
        ring(*place, lambda event: (event + 1) % 3) for place in (("a", 0), ("b", 99))
    )
    links = [(agent, draw.randrange(agents // 30) * 30 + agent % 30) for agent in list(range(agents)) * 6]
    folder.mkdir()
    write("reports.csv", "agent,event,label", [report() for _ in range(5 * agents)] + old)
    write("links.csv", "source,target", links + old_links)
    write("more.csv", "agent,event,label", [report() for _ in range(agents // 20)] + new)
    write("more-links.csv", "source,target", new_links)
    copied, _ = ring("a", 0, lambda event: f"v{event}-9")
    write("claims.csv", "agent,event,label", [claim() for _ in range(5 * agents)] + copied)


class Rank:
    def __init__(self, words, log, **environment):
        self.log = Path(log)
        with open(log, "w") as file:
            self.process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=os.environ | environment
            )

    def said(self):
        return self.log.read_text()

    def end(self, *codes, saying=""):
        code = self.process.wait(180)
        said = self.said()
        assert code in codes and saying in said, f"exit {code}, where {codes} and {saying!r} were due:\n{said}"
        assert "panicked" not in said and "internal error" not in said, said
        return code


class Job:
    """Runs in the current folder. `kind` is a method, "claims" or "update"."""

    def __init__(self, hosts, binary, kind, data, rounds):
        self.hosts, self.binary, self.kind = hosts, binary, kind
        reports, method = "claims" if kind == "claims" else "reports", kind if kind.endswith("visit") else "c-visit"
        self.words = ["infer", f"{data}/{reports}.csv", "--graph", f"{data}/links.csv", "--method", method]
        self.words += ["--rounds", str(rounds), "--tolerance", "0", "--threads", "1"]
        self.saving = ["--checkpoint", "ckpt", "--checkpoint-every", "0"]
        if kind == "update":
            sh(binary, *self.words, "--save", "first-model")
            changes = ["--add-reports", f"{data}/more.csv", "--add-links", f"{data}/more-links.csv"]
            self.words, self.saving = ["update", "model", *changes, "--threads", "1"], ["--save", "model"]
        self.clear()
        sh(binary, *self.words, "--out", "out")
        self.expected = {name: Path("out", name).read_bytes() for name in RESULTS + MORE.get(kind, [])}

    def clear(self):
        for folder in ("out", "ckpt", "model"):
            shutil.rmtree(folder, ignore_errors=True)
        if self.kind == "update":
            shutil.copytree("first-model", "model", dirs_exist_ok=True)

    def rank(self, rank, *flags, size=3, token="secret", log=None):
        place = ["--coordinator", f"{ADDRESSES[0]}:7700", "--rank", rank, "--world-size", size]
        words = self.hosts.on(rank % 3, self.binary, *self.words, *place, "--out", "out", "--peer-timeout", 5, *flags)
        return Rank(words, log or f"rank{rank}.log", CORROBORATE_TOKEN=token, CORROBORATE_DEBUG="1")

    def start(self, *flags, size=3):
        return [self.rank(rank, *flags, size=size) for rank in range(size)]

    def finish(self, *flags, size=3):
        for rank in self.start(*flags, size=size):
            rank.end(0)
        return self.check()

    def check_whole(self, out="out"):
        """Checks that any result that exists is complete."""
        for name, expected in self.expected.items():
            assert not Path(out, name).exists() or Path(out, name).read_bytes() == expected, f"{out}/{name} differs"

    def check(self, out="out"):
        """Returns the summary."""
        self.check_whole(out)
        # An update that was saved before the fault has no changes left to list.
        others = ["report.html", "summary.json", *["changes.csv", "flag_changes.csv"] * (self.kind == "update")]
        assert sorted(os.listdir(out)) == sorted([*self.expected, *others]), os.listdir(out)
        return json.loads(Path(out, "summary.json").read_text())
