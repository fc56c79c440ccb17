"""Tests that `infer` gives the same results as the command, from any kind of table."""

import html
import json
import pickle
import re
from pathlib import Path

import corroborate
import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

LIBRARIES = {pd.DataFrame: pd.DataFrame.copy, pl.DataFrame: pl.from_pandas, pa.Table: pa.table}


def as_csv(table):
    table = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    # The files spell Booleans in lower case, and give the evidence to three decimals.
    spelled = {name: table[name].map({True: "true", False: "false"}) for name in table.select_dtypes(bool)}
    spelled |= {"evidence": table.evidence.map("{:.3f}".format)} if "evidence" in table else {}
    return table.assign(**spelled).to_csv(index=False, float_format="%.6f")


def assert_same(fit, out, names=("truths", "agents", "blocs", "swayed", "review")):
    for name in names:
        assert as_csv(getattr(fit, name)) == Path(out, f"{name}.csv").read_text(), name


@pytest.fixture
def written(command, top):
    sample = top / "docs/sample"
    command(
        "infer", sample / "reports.csv", "--graph", sample / "links.csv", "--out", "o", "--confusion", "--save", "m"
    )
    return sample


@pytest.mark.parametrize("library", LIBRARIES)
def test_tables(library, written, reports, links):
    fit = corroborate.infer(LIBRARIES[library](reports), LIBRARIES[library](links), threads=3)
    assert isinstance(fit.truths, library) and fit.summary["counts"]["link_rows"] == len(links)
    assert_same(fit, "o", ("truths", "agents", "blocs", "swayed", "review", "confusion"))


def test_paths_alone_and_beside_tables(written, reports):
    fit = corroborate.infer(written / "reports.csv", str(written / "links.csv"))
    assert_same(fit, "o")
    page = Path("o/report.html").read_text().replace("review.csv", "fit.review").replace("--gold", "gold=")
    assert html.escape(page) in fit._repr_html_()
    assert_same(corroborate.infer(reports, [written / "links.csv"]), "o")
    Path("wide.csv").write_text("item,ann,bo\nx,1,1\ny,0,-\n")
    fit = corroborate.infer("wide.csv", reading={"wide": True, "missing": ["-"]}, method="majority")
    assert list(fit.truths.reports) == [2, 1]


def test_graphs(reports, links):
    names = pd.Index(sorted({*reports.agent, *links.source, *links.target}))
    reports["agent"], links = names.get_indexer(reports.agent), links.apply(names.get_indexer)
    expected = corroborate.infer(reports, links).agents
    graph = nx.from_pandas_edgelist(links, create_using=nx.MultiDiGraph)
    matrix = sparse.coo_array((np.ones(len(links)), (links.source, links.target)), (len(names),) * 2)
    listed = list(links.itertuples(index=False))
    others = (
        listed,
        links.to_numpy(),
        links.to_numpy().T,
        links.to_dict("list"),
        nx.to_dict_of_lists(graph),
        graph.edges(),
    )
    for given in (
        graph,
        *others,
        nx.Graph(graph).edges,
        igraph.Graph(listed),
        matrix,
        sparse.csr_matrix(matrix + matrix.T).astype(bool),
    ):
        pd.testing.assert_frame_equal(corroborate.infer(reports, given).agents, expected)

    graph.add_edge(0, len(names) - 1, weight=-1)
    with pytest.warns(corroborate.CorroborateWarning, match="negative weight"):
        pd.testing.assert_frame_equal(corroborate.infer(reports, graph).agents, expected)
    with pytest.raises(corroborate.InputError, match="from 0"):
        corroborate.infer(reports.assign(agent=reports.agent + 300), matrix)


def test_gold_and_groups(written, command, reports):
    review = corroborate.infer(reports).review
    review.loc[:9, "gold"] = review.rival[:10]
    groups = pd.Series("farm", reports.agent.unique()[:20])
    review.to_csv("gold.csv", index=False)
    groups.rename("group").rename_axis("agent").to_csv("groups.csv")
    command("infer", written / "reports.csv", "--gold", "gold.csv", "--groups", "groups.csv", "--out", "g")
    known = review.set_index("event").gold.dropna()
    for gold, given in ((review, groups), (known, groups.to_dict()), (known.to_dict(), "groups.csv")):
        assert_same(corroborate.infer(reports, gold=gold, groups=given), "g")


def test_save_load_update_and_explain(written, command, reports, links):
    more = reports.head(20).assign(agent="newcomer")
    more.to_csv("more.csv", index=False)
    links.head(5).to_csv("gone.csv", index=False)
    command("update", "m", "--add-reports", "more.csv", "--remove-links", "gone.csv", "--out", "later")
    fresh = corroborate.infer(reports, links)
    fresh.save("ours")
    event = reports.event[0]
    for fit in (fresh, corroborate.load("ours"), corroborate.load("m", tables="polars")):
        assert_same(fit.update(more, remove_links=links.head(5)), "later", ("truths", "agents", "changes"))
        assert_same(fit, "o")
        why = fit.explain(event)
        assert str(why) == command("explain", "ours", event).stdout
        assert len(why.reports) == (reports.event == event).sum()


def test_stored_models_open(top):
    fixtures = top / "tests/fixtures"
    stored = pd.read_csv(fixtures / "format-1/model/truths.csv")
    assert list(corroborate.load(fixtures / "format-1/model").truths.label) == list(stored.label)
    truths = corroborate.load(fixtures / "format-2/python").truths
    assert list(truths.event) == [1, 2] and list(truths.label) == ["low", "high"]
    assert truths.label.dtype == pd.CategoricalDtype(["low", "high"], ordered=True)


def test_names_and_settings(reports):
    expected = corroborate.infer(reports, seed=3, c_visit={"damping": 0.25})
    renamed = reports.set_axis(["who", "label", "said"], axis="columns").set_index("who")
    columns = {"agent": "who", "event": "label", "label": "said"}
    fit = corroborate.infer(renamed, columns=columns, seed=np.int64(3), c_visit={"damping": 0.25})
    assert fit.truths.equals(expected.truths) and fit.summary["settings"]["c_visit"]["damping"] == 0.25


@pytest.mark.parametrize(
    ("call", "error", "saying"),
    [
        (lambda r: corroborate.infer(r, comunities=3), corroborate.SettingsError, "comunities"),
        (lambda r: corroborate.infer(r, communities=0), ValueError, "communities is 0"),
        (lambda r: corroborate.infer(r, rounds="many"), corroborate.SettingsError, "rounds"),
        (lambda r: corroborate.infer(r, threads=0), corroborate.SettingsError, "threads"),
        (lambda r: corroborate.infer(r, reading={"sheet": "a"}), corroborate.SettingsError, "no file"),
        (lambda r: corroborate.infer(r, reading={"wide": True}), corroborate.InputError, "not wide"),
        (lambda r: corroborate.infer(r, [(1, 2), 3]), corroborate.InputError, "link 2"),
        (lambda r: corroborate.infer(r, np.eye(5)), corroborate.InputError, "square array"),
        (lambda r: corroborate.infer(r, gold=pl.Series([1])), corroborate.InputError, "only numbers its events"),
        (lambda r: corroborate.infer(r, seed=r.label), corroborate.SettingsError, "^seed is a Series; [^\n]*$"),
        (lambda r: corroborate.infer({"agent": [1], "event": [1, 2]}), corroborate.InputError, "no table"),
        (lambda r: corroborate.infer(r, method="kos", form="candidates"), corroborate.SettingsError, "labels"),
        (lambda r: corroborate.infer(r.assign(t="noon"), columns={"time": "t"}), corroborate.InputError, "noon"),
        (lambda r: corroborate.infer(r, columns={"agent": "x"}), corroborate.InputError, "'x'"),
        (lambda r: corroborate.infer(r.rename(columns={"agent": "x"})), corroborate.InputError, "columns="),
        (lambda r: corroborate.infer(r.head(0)), corroborate.InputError, "no report"),
        (lambda r: corroborate.infer(r.assign(agent=r.agent.mask(r.index == 4))), corroborate.InputError, "report 5"),
        (lambda r: corroborate.infer(r.assign(label=[[1]] * len(r))), corroborate.InputError, "label"),
        (lambda r: corroborate.infer(r.to_numpy()), TypeError, "ndarray"),
        (lambda r: corroborate.infer("none.csv"), corroborate.InputError, "none.csv"),
        (
            lambda r: corroborate.infer(r, pd.DataFrame({"a": [1], "b": [2]})),
            corroborate.InputError,
            "no id in the graph",
        ),
        (lambda r: corroborate.infer(r, method="majority").save("m"), corroborate.SettingsError, "c-visit"),
        (lambda r: corroborate.infer(r).explain("none"), corroborate.InputError, "no event"),
        (lambda r: corroborate.infer(r, gold={"none": r.label[0]}), corroborate.InputError, "events in the gold"),
        (lambda r: pickle.dumps(corroborate.infer(r)), TypeError, "save"),
        (lambda r: corroborate.load("."), corroborate.InputError, "no model"),
    ],
)
def test_errors(reports, call, error, saying):
    with pytest.raises(error, match=saying):
        call(reports)


def test_a_warning_points_at_the_caller(reports):
    with pytest.warns(corroborate.CorroborateWarning, match="empty label, skipped: 1") as caught:
        corroborate.infer(reports.assign(label=reports.label.mask(reports.index == 0)), method="majority")
    assert [warning.filename for warning in caught] == [__file__]


def test_wide_tables_times_and_truth(reports, top):
    truth = pd.read_csv(top / "docs/sample/truth.csv", index_col="event").truth
    expected = corroborate.infer(reports, truth=truth)
    assert expected.summary["score"]["accuracy"] == (expected.truths.set_index("event").label == truth).mean()
    wide = reports.pivot(index="event", columns="agent", values="label")
    for table, way in (
        (wide, "wide"),
        (wide.reset_index(), "wide"),
        (wide.T, "by_agent"),
        (pl.from_pandas(wide.reset_index()), "wide"),
    ):
        assert list(corroborate.infer(table, reading={way: True}).truths["confidence"]) == list(
            expected.truths.confidence
        )

    rows = pd.DataFrame({"agent": 1, "event": 1, "label": ["new", "old", "old"]})
    for times in ([3, 1, 2], [2.5, 1.0, 2.25], pd.to_datetime(["2021-01-01", "2020-01-01", "2020-06-01"], utc=True)):
        assert list(corroborate.infer(rows.assign(at=times), columns={"time": "at"}).truths.label) == ["new"]


def test_messages_use_python_names(reports):
    with pytest.warns(corroborate.CorroborateWarning) as caught:
        fit = corroborate.infer(reports, rounds=2)
    texts = [str(warning.message) for warning in caught]
    assert any("rounds=" in text for text in texts)
    assert not re.search(r"[ (]--[a-z]|\.csv", " ".join(texts) + fit.to_html())
    Path("r.csv").write_text("a,b,c\n" + "x,y,z\n" * 3)
    with pytest.raises(corroborate.InputError, match=r'columns=\{"agent"'):
        corroborate.infer("r.csv")
    gold = {event: reports.label[0] for event in reports.event.unique()[:9]} | {reports.event.unique()[9]: "slip"}
    with pytest.warns(corroborate.CorroborateWarning, match='gold labels "slip"'):
        fit.update(gold=gold)


def test_an_update_with_times_replaces_an_answer(reports):
    def row(label, **more):
        return pd.DataFrame({"agent": ["ann"], "event": "solo", "label": label, **more})

    def solo(fit):
        return tuple(fit.truths.set_index("event").loc["solo", ["label", "reports"]])

    first, second = sorted(set(reports.label))[:2]
    timed = {"time": "at"}
    fit = corroborate.infer(pd.concat([reports.assign(at=1), row(first, at=1)]), columns=timed)
    later = fit.update(row(second, at=2), columns=timed)
    assert solo(later) == (second, 1)
    assert solo(later.update(remove_reports=row(second), columns=timed)) == (first, 1)
    with pytest.raises(corroborate.InputError, match="'at'"):
        fit.update(row(second), columns=timed)


def panel():
    """Five raters' labels for 60 events, as a wide frame."""
    random = np.random.default_rng(0)
    truth = random.integers(3, size=(60, 1))
    labels = np.where(random.random((60, 5)) < 0.6, truth, random.integers(3, size=(60, 5)))
    return pd.DataFrame(labels, columns=[f"rater{number}" for number in range(5)])


def test_missing_marks_match_by_value_in_frames():
    gaps = panel().mask(np.eye(60, 5, dtype=bool) | np.eye(60, 5, -30, dtype=bool))
    wanted = corroborate.infer(gaps, reading={"wide": True}, method="majority").truths
    marked = gaps.fillna(-1.0)
    long = marked.rename_axis("task").melt(var_name="worker", value_name="label", ignore_index=False).reset_index()
    for table, reading in ((marked, {"wide": True}), (long, {}), (long.astype({"label": str}), {})):
        with pytest.warns(UserWarning, match="no label, skipped .*: 10"):
            found = corroborate.infer(table, reading=reading | {"missing": [-1]}, method="majority").truths
        assert sorted(found["confidence"]) == sorted(wanted["confidence"])


def test_frames_that_fail_the_judge_are_read_with_a_warning():
    wide = panel()
    with pytest.warns(UserWarning, match='"MV" .*majority'):
        corroborate.infer(wide.assign(MV=wide.mode(axis=1)[0]), reading={"wide": True}, method="majority")
    alone = pd.DataFrame({"worker": "ann", "task": wide.index, "label": wide["rater0"]})
    for table, cause in ((alone, "single agent"), (alone.assign(worker=wide.index % 3), "never meet")):
        with pytest.warns(UserWarning, match=cause):
            assert len(corroborate.infer(table, method="majority").truths) == 60


def test_agents_and_blocs_are_explained(top, command):
    reports, links = (pd.read_csv(top / f"docs/sample/ring/{name}.csv") for name in ("reports", "links"))
    names = pd.Series(range(reports.agent.nunique()), reports.agent.unique())
    links = links[links.isin(set(names.index)).all(axis=1)].apply(lambda ends: ends.map(names))
    fit = corroborate.infer(reports.assign(agent=reports.agent.map(names)), links)
    fit.save("ring")
    flagged = fit.agents[fit.agents.flagged]
    agent, bloc = flagged.agent.iloc[0], flagged.bloc.iloc[0]
    for why, flags in ((fit.explain_agent(agent), ["--agent", str(agent)]), (fit.explain_bloc(bloc), ["--bloc", bloc])):
        assert str(why) == command("explain", "ring", *flags).stdout
        record = json.loads(command("explain", "ring", *flags, "--json").stdout)
        assert why.flagged and set(record) == set(vars(why)) - {"_text"}
        assert list(why.events.columns) == [name for name in why.events if name in record["events"][0]]
        assert len(why.events.columns) == len(record["events"][0]) and why.events.is_evidence.any()
    members = fit.explain_bloc(bloc).members
    assert set(members.agent[members.flagged]) == set(flagged.agent[flagged.bloc == bloc])
    with pytest.raises(corroborate.InputError, match=r"no bloc \"none\".*fit\.blocs"):
        fit.explain_bloc("none")

    theirs = reports.assign(agent=reports.agent.map(names)).query("agent == @agent")
    changes = fit.update(remove_reports=theirs).flag_changes
    assert changes[changes.agent == agent].change.tolist() == ["cleared"] and fit.flag_changes.empty
