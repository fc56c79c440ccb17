"""What all tests of s3:// share: the store, the sample, and ways to run the binary that the command line names."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
from blake3 import blake3

from server import KEYS, Store

TOP = Path(__file__).resolve().parents[2]
BINARY = Path(sys.argv[1]).resolve()
SAMPLE = TOP / "docs/sample"
REPORTS, LINKS = SAMPLE / "reports.csv", SAMPLE / "links.csv"
REMOTE = ["s3://data/sample/reports.csv", "--graph", "s3://data/sample/links.csv"]
EVENT = pd.read_csv(REPORTS).event[0]

store = Store()


def start(*words, **variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([BINARY, *map(str, words)], env=store.environment(**variables), **pipes)


def end(process, code=0, saying=""):
    out, said = process.communicate(timeout=300)
    assert process.returncode == code and saying in said, f"exit {process.returncode}:\n{said}"
    assert "panicked" not in said and not any(secret in said for secret in KEYS.values()), said
    return out


def run(*words, code=0, saying="", **variables):
    return end(start(*words, **variables), code, saying)


def on_disk(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def results(files):
    """The result files, except those that hold times and paths."""
    return {name: body for name, body in files.items() if name not in ("summary.json", "report.html")}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def check_listed(files):
    """The summary lists every other file, with its size and checksum."""
    listed = {
        entry["path"]: (entry["bytes"], entry["blake3"]) for entry in json.loads(files["summary.json"])["outputs"]
    }
    found = {name: (len(body), blake3(body).hexdigest()) for name, body in files.items()}
    del found["summary.json"]
    assert listed == found, (sorted(listed), sorted(found))
