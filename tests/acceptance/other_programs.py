"""Checks that corroborate works with other programs: pyarrow, Chromium and the schemas of Kubernetes."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pandas as pd

from harness import BINARY, SAMPLE, TOP, sh


def arrow_files():
    """Feather files and streams, and lists of objects in Parquet, read as the CSV does."""
    import pyarrow as pa

    rows, expected = pd.read_csv(SAMPLE[0]), sh(BINARY, "infer", SAMPLE[0])
    for compression in ("uncompressed", "lz4", "zstd"):
        rows.astype({"label": "category"}).to_feather("r.feather", compression=compression, chunksize=500)
        assert sh(BINARY, "infer", "r.feather") == expected
    table = pa.Table.from_pandas(rows)
    with pa.ipc.new_stream("r.arrows", table.schema) as stream:
        stream.write_table(table)
    assert sh(BINARY, "infer", "r.arrows") == expected
    votes = [{"event": event, "votes": part.to_dict("records")} for event, part in rows.groupby("event")]
    for write in (pd.DataFrame(votes).to_parquet, pd.DataFrame(votes).to_feather):
        write("nested")
        assert sh(BINARY, "infer", "nested", "--columns", "agent=votes[].agent,label=votes[].label") == expected


def pyarrow_round_trip():
    """Files from the installed pyarrow give the same results as the fixtures, and pyarrow reads our output."""
    sh(sys.executable, TOP / "tests/fixtures/parquet.py", ".")
    for name, flags in (("snappy", []), ("zstd", []), ("wide", ["--wide"])):
        fresh, kept = (
            sh(BINARY, "infer", folder / f"reports-{name}.parquet", *flags)
            for folder in (Path(), TOP / "tests/fixtures")
        )
        assert fresh == kept
    for form in ("csv", "parquet", "jsonl"):
        sh(BINARY, "infer", *SAMPLE, "--confusion", "--format", form, "--out", form, "--threads", 3)
    for name in ("truths", "agents", "confusion"):
        expected = pd.read_csv(f"csv/{name}.csv", keep_default_na=False)
        pd.testing.assert_frame_equal(pd.read_parquet(f"parquet/{name}.parquet"), expected)
        # Without dtype=False, pandas turns a column of whole numbers into integers, although they are written as 0.000.
        pd.testing.assert_frame_equal(pd.read_json(f"jsonl/{name}.jsonl", lines=True, dtype=False), expected)


PROBE = """<iframe src="o/report.html" width=400 onload="
    const page = this.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
    document.body.textContent = JSON.stringify({
        headings: all('h2').map((heading) => heading.textContent),
        charts: all('svg').filter((chart) => chart.getBoundingClientRect().height > 50).length,
        tinted: all('.heat td').some((cell) => getComputedStyle(cell).backgroundColor.includes('0, 90, 160')),
        active: all('script, img, a, iframe, link, object').length,
        overflows: page.documentElement.scrollWidth > 400,
        has_text: page.body.innerText.includes('<img src=x onerror=alert(1)>'),
    })"></iframe>"""


def report_page():
    """Opens the pages in Chromium, as narrow as a phone, with ids and labels that are markup."""
    hostile = "<img src=x onerror=alert(1)>"
    rows = pd.read_csv(SAMPLE[0]).replace({"yes": "</table><script>"})
    rows.assign(event=hostile + rows.event).to_csv("r.csv", index=False)
    truth = pd.read_csv(TOP / "docs/sample/truth.csv").replace({"yes": "</table><script>"})
    truth.assign(event=hostile + truth.event).to_csv("t.csv", index=False)
    Path("probe.html").write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --user-data-dir=profile"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    for command, charts in (("infer", 3), ("compare", 4)):
        sh(BINARY, command, "r.csv", *SAMPLE[1:], "--truth", "t.csv", "--out", "o")
        dom = sh(
            shutil.which("chromium") or "google-chrome",
            *flags.split(),
            "--dump-dom",
            Path("probe.html").resolve().as_uri(),
            timeout=120,
        )
        seen = json.loads(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1])
        headings = seen.pop("headings")
        assert {"What was read", "Communities", "Reliability", "Events most in doubt"} < set(headings)
        assert headings[command == "compare" :][:2] == ["The answer", "What needs a look"], headings
        assert headings[-1] == "Convergence"
        assert seen == {"charts": charts, "tinted": True, "active": 0, "overflows": False, "has_text": True}, seen


def kubernetes_manifest():
    """The Kubernetes manifest is valid and consistent. tests/bucket runs its arguments."""
    import kubernetes_validate
    import yaml

    service, job = yaml.safe_load_all((TOP / "launch/kubernetes.yaml").read_text())
    for version in ("1.31", "1.35"):
        assert all(kubernetes_validate.validate(part, version, strict=True) for part in (service, job))
    rules = job["spec"]["podFailurePolicy"]["rules"]
    assert [rule["action"] for rule in rules if 75 in rule.get("onExitCodes", {}).get("values", [])] == ["Ignore"]
    pod = job["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    size = int(container["env"][0]["value"])
    assert service["metadata"]["name"] == job["metadata"]["name"] == pod["subdomain"]
    assert job["spec"]["completions"] == job["spec"]["parallelism"] == size


CHECKS = [
    arrow_files,
    pyarrow_round_trip,
    report_page,
    kubernetes_manifest,
]
