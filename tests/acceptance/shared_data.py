"""Checks the accuracy on public data sets, and the reading of real tools' files.

The data and the scoring scripts are not in the repository. They must be in the folder ../shared, beside the checkout.
"""

import importlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from harness import BINARY, SHARED, TOP, sh

sys.path.append(str(SHARED / "reference"))
exports, exports_more, exports_third = map(importlib.import_module, ("exports", "exports_more", "exports_third"))
marked, real, rings, steady = map(importlib.import_module, ("marked", "real", "rings", "steady"))


def assert_scores(flags, floors):
    """Checks that the accuracy on each suite is at least its floor. Returns each suite's calibration error."""
    suites = "^(" + "|".join(map(re.escape, floors)) + ")$"
    said = sh(
        sys.executable, SHARED / "reference/score.py", BINARY, "infer", *flags, env=os.environ | {"SUITES": suites}
    )
    print(*flags, "\n" + said)
    rows = {name: (float(accuracy), float(error)) for name, accuracy, error in map(str.split, said.splitlines()[1:])}
    assert all(rows[name][0] >= floor for name, floor in floors.items()), floors
    return {name: row[1] for name, row in rows.items()}


def accuracy():
    """c-visit stays within 0.01 of its released figures."""
    released = {"paper-stay-0.7": 0.9035, "paper-stay-0.8": 0.8130, "paper-stay-0.9": 0.5949}
    released |= {"paper-switch-0.7": 0.8363, "paper-switch-0.8": 0.7403, "paper-switch-0.9": 0.5924}
    released |= {"social-8": 0.9027, "social-200": 0.8949, "social-1000": 0.8893, "social-useless-graph": 0.8356}
    errors = assert_scores([], {name: value - 0.01 for name, value in (released | {"crowd-mean": 0.8438}).items()})
    assert errors["crowd-mean"] <= 0.085 and all(error < 0.03 for name, error in errors.items() if "social" in name)
    floors = {"paper-stay-0.7": 0.77, "paper-switch-0.7": 0.73, "paper-stay-0.8": 0.63, "paper-switch-0.8": 0.60}
    for config in ([], ["--config", TOP / "configs/paper.toml"]):
        assert_scores(["--method", "visit", *config], floors)
        assert_scores(
            ["--method", "s-visit", *config], floors | ({} if config else {"social-8": 0.88, "social-200": 0.87})
        )


def real_data():
    scores = real.table(str(BINARY), sorted((real.DATA / "real").iterdir()))
    print(scores.round(3).to_string())
    assert scores.accuracy.notna().all() and scores.accuracy.mean() >= 0.787 - 0.01
    assert scores.calibration.mean() <= 0.09
    assert scores.accuracy["fact-eval"] >= scores.majority["fact-eval"] - 0.01
    assert scores.accuracy["wiki"] >= 0.94 and scores["graph gain"].mean() >= -0.002 - 0.01


def many_labels():
    scores = real.table(str(BINARY), sorted((real.DATA / "claims").iterdir()))
    print(scores.round(3).to_string())
    assert (scores.accuracy >= pd.Series({"books": 0.85, "flights": 0.85, "weather": 0.635})).all()


def assert_rings(plans, floors):
    """Each floor is .03 below the accuracy that was measured on the rings' events."""
    scores = rings.table(str(BINARY), [real.DATA / "real" / name for name in rings.SETS], plans, 0, Path.cwd())
    print(scores.round(3).to_string())
    assert (scores.after.groupby(level=0).mean() >= pd.Series(floors).sort_index()).all(), floors
    assert scores.others.mean() >= -0.01 and scores.others.min() >= -0.04


def planted_rings():
    assert_rings(rings.PLANS, {"covered": 0.823, "honest": 0.96, "loose": 0.8, "plain": 0.83})


def hidden_rings():
    assert_rings(
        rings.HIDDEN, {"blended": 0.844, "covered": 0.756, "honest": 0.967, "sloppy": 0.833, "unlinked": 0.843}
    )


def known_fakes():
    scores = marked.table(str(BINARY), sorted((real.DATA / "marked").iterdir()))
    print(scores.round(3).to_string(na_rep=""))
    fraud = scores.loc[["bitcoin-otc-fraud", "bitcoin-otc-fraud + graph"]]
    assert (fraud["fakes flagged"] >= [24, 42]).all() and (fraud["honest flagged"] <= 2).all()
    assert scores.drop(fraud.index)["honest flagged"].sum() == 0
    assert (scores.accuracy >= scores.majority - 0.01).all()
    exam = marked.measure(str(BINARY), real.DATA / "marked/exam-cheats", ["--form", "candidates"])
    assert exam["honest flagged"] == 0


def flags_of(*words):
    """Runs a command. Returns the flagged agents, and the members of isolated blocs."""
    sh(BINARY, *words, "--threads", 1, "--out", "o")
    agents, blocs = pd.read_csv("o/agents.csv"), pd.read_csv("o/blocs.csv")
    return set(agents.agent[agents.flagged]), set(agents.agent[agents.bloc.isin(blocs.bloc[blocs.isolated])])


def steady_flags():
    """The flags on Bitcoin OTC stay put between seeds, and over its last 30 days."""
    folder = real.DATA / "marked/bitcoin-otc-fraud"
    reports, graph = real.part(folder, "reports"), ["--graph", real.part(folder, "edges")]
    fakes, honest = (set(pd.read_csv(folder / f"{name}.csv").agent) for name in ("fakes", "honest"))
    assert steady.measure(str(BINARY), folder)["flags kept"] >= 0.85
    for seed in range(10):
        flagged, _ = flags_of("infer", reports, *graph, "--seed", seed)
        assert len(flagged & fakes) >= 37 and len(flagged & honest) <= 2, seed

    rows = pd.read_csv(reports)
    days = sorted(set(rows.time))[-30:]
    rows[rows.time < days[0]].to_csv("r.csv", index=False)
    ever, _ = flags_of("infer", "r.csv", *graph, "--save", "m")
    cleared, again = set(), set()
    for day in days:
        rows[rows.time == day].to_csv("r.csv", index=False)
        flagged, _ = flags_of("update", "m", "--add-reports", "r.csv", "--save", "m")
        again |= flagged & cleared
        ever |= flagged
        cleared |= ever - flagged
    assert 10 * len(again) < len(ever), (again, ever)


def isolated_blocs():
    """Most of the shop's colluders are listed as isolated, and next to no one in the ordinary sets."""
    folder = real.DATA / "suspects/amazon-colluders"
    fakes = set(pd.read_csv(folder / "fakes.csv").agent)
    for seed in range(3):
        flagged, isolated = flags_of("infer", real.part(folder, "reports"), "--seed", seed)
        assert len(isolated & fakes) >= 1300 and len(isolated - fakes) <= 100 and not flagged, seed
    listed = 0
    for folder in (path for kind in ("crowd", "real") for path in (real.DATA / kind).glob("*/")):
        graph = ["--graph", edges] if (edges := real.part(folder, "edges")) else []
        listed += len(flags_of("infer", real.part(folder, "reports"), *graph, "--rounds", 1)[1])
    assert listed <= 10


def misspelt_labels():
    """Four misspelt labels cost at most .02 on each real set with 100 events or more, and .06 on each simulated one."""
    sets = [path for kind in ("crowd", "real", "marked") for path in sorted((real.DATA / kind).glob("*/"))]
    sets = [path for path in sets if real.part(path, "truth") and len(steady.read(path, "truth")) >= 100]
    for folders, most in ((sets, 0.02), (steady.simulated(Path.cwd()), 0.06)):
        for folder in folders:
            reports = steady.read(folder, "reports")[["agent", "event", "label"]]
            changed = steady.typos(reports, np.random.default_rng(0))
            before, after = (steady.run(str(BINARY), rows, folder)[0] for rows in (reports, changed))
            assert before - after <= most, (folder.name, before, after)


def degenerate_fits():
    """The default matches voting on the shop reviews, and the published VISIT warns on pheme."""
    (scores,) = real.table(str(BINARY), [real.DATA / "suspects/amazon-colluders"]).itertuples()
    assert scores.accuracy >= scores.majority - 0.01, scores
    flags = ["--method", "visit", "--config", TOP / "configs/paper.toml", "--out", "o"]
    sh(BINARY, "infer", real.part(real.DATA / "real/pheme", "reports"), *flags)
    assert "visit has learned nothing" in Path("o/summary.json").read_text()


def old_checkpoint():
    """The search for blocs has changed since this checkpoint of format 2 was written."""
    shutil.copytree(SHARED / "data/faults/third/checkpoint-2", "kept")
    inputs = [TOP / "docs/sample/ring/reports.csv", "--graph", TOP / "docs/sample/ring/links.csv"]
    sh(BINARY, "infer", *inputs, "--rounds", 20, "--tolerance", 0, "--checkpoint", "kept", "--out", "o")
    assert json.loads(Path("o/summary.json").read_text())["resumed_from_round"] == 20


def movies():
    assert_scores([], {"imdb-2-uniform": 0.74, "imdb-4-uniform": 0.51})


def real_exports():
    for seed in range(3):
        assert exports.run(BINARY, [*exports.CASES, *exports_more.CASES, *exports_third.CASES], seed) == 0


def awkward_files():
    """Each command exits with its code, and says its text."""
    cases = [
        ("r0.csv --graph gh", 0, "links      60 from"),
        ("r0.csv --graph gsrc", 0, 'agent = "target", agent = "source"'),
        ("r0.csv --graph z", 0, "links      60 from"),
        ("r0.csv --graph reg4.graph", 0, "links      60 from"),
        ("r0.csv --graph one.mtx", 0, "30 agents with reports have links"),
        ("r1.csv --graph part.net", 0, "29 agents with reports have links"),
        ("r0.csv --graph dup.gml", 2, "two nodes have the label"),
        ("rv.csv --graph v.net", 0, "30 agents with reports have links"),
        ("r0.csv --graph def.graphml", 0, "links      10 from"),
        ("r0.csv --graph sign.graphml --graph-format pairs", 0, "links      60 from"),
        ("rn.csv --graph e.gml", 0, "30 agents with reports have links"),
        ("w.parquet --wide --truth w-truth.csv", 0, "60 of 60 rows are used"),
        ("c2.parquet", 2, "checksum"),
        ("err2.xlsx", 2, 'line 2: the agent is "#REF!"'),
        ("fmt.xlsx", 0, "leading zeros"),
        ("tw", 0, "events     40"),
        ("t1", 0, "reports with an empty label"),
        ("t4", 0, "reports  "),
        (".", 0, "from 240 rows"),
        ("r0.csv --truth tp", 0, "rows are used"),
        ("third/cut.arrow", 2, "no footer"),
        ("third/polars.arrow", 0, "reports    240 from 240 rows"),
        ("third/zeros.csv", 0, 'labels     2: "0.0", "1.0"'),
        ("third/wide.feather --wide", 0, 'event "1000"'),
        ("third/r.csv --graph third/konect.txt", 0, "links      43 from"),
        ("third/fence.md", 0, "reports    240 from 240 rows"),
    ]
    failed = []
    for words, code, text in cases:
        folder = SHARED / "data/faults" / ("t5/day=1" if words == "." else "")
        done = subprocess.run(
            [BINARY, "check", *words.split()], capture_output=True, text=True, check=False, cwd=folder
        )
        if done.returncode != code or text not in done.stdout + done.stderr:
            failed.append(f"{words}: {done.stdout}{done.stderr}")
    assert not failed, "\n".join(failed)


def compression_bombs():
    """Files that are small, and huge once unpacked, are refused."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    plain = exports_more.workbook({"Sheet1": [["worker", "task", "label"], ["a", "e", "HUGE"]]})
    with zipfile.ZipFile(io.BytesIO(plain)) as small, zipfile.ZipFile("huge.xlsx", "w", zipfile.ZIP_DEFLATED) as huge:
        for name in small.namelist():
            huge.writestr(name, small.read(name).replace(b"HUGE", b"x" * (300 << 20)))
    table = pa.table({"worker": ["a"], "task": ["e"], "label": ["x" * (300 << 20)]})
    pq.write_table(table, "huge.parquet", compression="zstd", write_statistics=False)
    for name in ("huge.xlsx", "huge.parquet"):
        done = subprocess.run([BINARY, "check", name, "--threads", "1"], capture_output=True, text=True, check=False)
        assert done.returncode == 2 and re.search("longer than|too long", done.stderr), done.stderr


def distant_cell():
    """A workbook with one value a million rows below its table is read within 3 GiB of address space."""
    command = 'ulimit -v 3145728 && exec "$0" check "$1" --threads 2'
    assert "reports    240 " in sh("sh", "-c", command, BINARY, SHARED / "data/faults/third/far.xlsx")


def dawid_skene():
    from crowdkit.aggregation import DawidSkene

    for path in sorted(SHARED.glob("data/crowd/*/reports.csv")):
        rows = pd.read_csv(path).drop_duplicates().rename(columns={"item": "task"})
        theirs = DawidSkene(n_iter=20, tol=-float("inf")).fit_predict(rows)
        ours = sh(BINARY, "infer", path, "--method", "dawid-skene", "--rounds", 20, "--tolerance", 0)
        agreement = (pd.read_csv(io.StringIO(ours), index_col="event").label[theirs.index] == theirs).mean()
        print(f"{path.parent.name}: the same label as crowd-kit on {agreement:.2%} of events")
        assert agreement >= 0.99


def crowd_kit_baselines():
    """Against crowd-kit 1.4.2 on the crowd sets by name, as `tests/bench/run rivals` measures it.

    Its MACE has the ids in order, and on product ours is .011 below that; docs/results.md has both.
    """
    theirs = {
        "one-coin": [0.5833, 0.8302, 0.6113, 0.7929, 0.9166, 0.9084, 0.8867, 0.7486, 0.8598],
        "mace": [0.8611, 0.8302, 0.6438, 0.8000, 0.9178, 0.8273, 0.8867, 0.8387, 0.7892],
        "glad": [0.7222, 0.8340, 0.6301, 0.7886, 0.9166, 0.9282, 0.8800, 0.8217, 0.8309],
    }
    names = [f"crowd/{path.parent.name}" for path in sorted(SHARED.glob("data/crowd/*/reports.csv"))]
    for method, figures in theirs.items():
        gap = 0.015 if method == "mace" else 0.01
        assert_scores(["--method", method], {name: value - gap for name, value in zip(names, figures, strict=True)})


def agreement():
    import krippendorff
    from statsmodels.stats.inter_rater import fleiss_kappa

    for name in ("dog", "web"):
        path = SHARED / f"data/crowd/{name}/reports.csv"
        sh(BINARY, "infer", path, "--method", "majority", "--out", "o")
        ours = json.loads(Path("o/summary.json").read_text())["agreement"]
        votes = pd.read_csv(path).drop_duplicates().groupby(["item", "label"]).size().unstack(fill_value=0).to_numpy()
        alpha = krippendorff.alpha(value_counts=votes, level_of_measurement="nominal")
        assert abs(ours["krippendorff_alpha"] - alpha) < 1e-5
        # statsmodels takes only events with equally many reports.
        assert name == "web" or abs(ours["fleiss_kappa"] - fleiss_kappa(votes)) < 1e-5


def filmtrust():
    sh(
        BINARY,
        "infer",
        SHARED / "data/filmtrust/ratings.txt",
        "--graph",
        SHARED / "data/filmtrust/trust.txt",
        "--out",
        "o",
    )
    counts = json.loads(Path("o/summary.json").read_text())["counts"]
    assert (counts["report_rows"], counts["link_rows"], counts["labels"]) == (35_497, 1_853, 8)


CHECKS = [
    accuracy,
    real_data,
    many_labels,
    planted_rings,
    hidden_rings,
    known_fakes,
    steady_flags,
    isolated_blocs,
    misspelt_labels,
    degenerate_fits,
    old_checkpoint,
    movies,
    real_exports,
    awkward_files,
    compression_bombs,
    distant_cell,
    dawid_skene,
    crowd_kit_baselines,
    agreement,
    filmtrust,
]
