"""Each class beside crowd-kit's."""

import copy
import pickle

import crowdkit.aggregation as theirs
import numpy as np
import pandas as pd
import pytest
from corroborate import Error
from corroborate import aggregation as ours


@pytest.fixture
def truth():
    return pd.Series(np.random.default_rng(0).choice(["a", "A", "b"], 300), 1000 + np.arange(300))


@pytest.fixture
def data(truth):
    """Workers first appear in sorted order, which crowd-kit's MACE needs."""
    draw, rows = np.random.default_rng(1), []
    for worker in range(20):
        for task in draw.choice(truth.index, 150, replace=False):
            label = truth[task] if draw.random() < 0.1 + worker / 25 else draw.choice(["a", "A", "b"])
            rows.append((task, f"w{worker:02}", label, "more"))
    return pd.DataFrame(rows, columns=["task", "worker", "label", "other"])


@pytest.mark.parametrize(
    ("name", "arguments", "attributes", "gap"),
    [
        ("MajorityVote", {}, ["probas_", "skills_"], 0.03),
        ("DawidSkene", {"n_iter": 8, "tol": -np.inf}, ["probas_", "errors_", "priors_"], 0.001),
        ("OneCoinDawidSkene", {"n_iter": 8, "tol": -np.inf}, ["probas_", "errors_", "priors_", "skills_"], 0.01),
        ("MACE", {"n_restarts": 1, "n_iter": 20, "random_state": 3}, ["probas_"], 0.02),
        ("GLAD", {"n_iter": 20}, ["probas_"], 0.05),
    ],
)
def test_beside_crowd_kit(data, name, arguments, attributes, gap):
    expected, found = (getattr(module, name)(**arguments).fit(data) for module in (theirs, ours))
    assert (found.labels_.index.name, found.labels_.name) == ("task", "agg_label")
    assert found.labels_.dtype == data.label.dtype and found.labels_.index.dtype == data.task.dtype
    top = np.sort(expected.probas_.to_numpy())
    is_clear = expected.probas_.index[top[:, -1] > top[:, -2]]
    assert (found.labels_[is_clear] == expected.labels_[is_clear]).mean() > 0.97
    for attribute in attributes:
        a, b = getattr(expected, attribute), getattr(found, attribute)
        assert type(a) is type(b) and a.shape == b.shape and a.index.names == b.index.names, attribute
        assert np.abs((a - b).to_numpy()).mean() < gap, attribute
    assert getattr(ours, name)(**arguments).fit_predict(data).equals(found.labels_)
    assert getattr(ours, name)(**arguments).fit_predict_proba(data).equals(found.probas_)


def test_known_labels_and_no_data(data, truth):
    known = truth[:40].replace({"a": "b"})
    expected, found = (module.DawidSkene(8, -np.inf).fit_predict(data, known) for module in (theirs, ours))
    assert (found[known.index] == known).all() and (found == expected[found.index]).mean() > 0.99
    empty = ours.DawidSkene().fit(data.head(0))
    assert empty.labels_.empty and empty.probas_.empty and empty.errors_.empty
    assert not hasattr(ours.DawidSkene(), "probas_")


@pytest.mark.parametrize("kind", [ours.CVisit, ours.SVisit])
def test_ours_beat_voting_and_heed_the_graph(kind, reports, links, top):
    data = reports.set_axis(["worker", "task", "label"], axis="columns")
    truth = pd.read_csv(top / "docs/sample/truth.csv", index_col="event").truth
    model = kind(graph=links).fit(data)
    right = [
        (labels[truth.index] == truth).mean() for labels in (theirs.MajorityVote().fit_predict(data), model.labels_)
    ]
    assert right[1] > right[0] + 0.05 and not model.probas_.equals(kind().fit_predict_proba(data))
    assert set(model.skills_.index) == set(data.worker) and list(model.errors_.columns) == list(model.probas_.columns)


@pytest.mark.parametrize("labels", [[True, False], pd.Categorical(["y", "x"], ["z", "y", "x"]), ["", "1.0"]])
def test_labels_keep_their_type(labels):
    data = pd.DataFrame({"task": pd.Categorical([5, 6]), "worker": 1, "label": labels})
    model = ours.OneCoinDawidSkene().fit(data)
    assert list(model.labels_) == list(labels) and model.labels_.dtype == data.label.dtype
    assert set(model.probas_.columns) == set(labels) and len(model.errors_) == 2


def test_more_labels_than_a_matrix_takes():
    data = pd.DataFrame({"task": np.arange(3600) // 3, "worker": np.arange(3600) % 3}).assign(
        label=lambda rows: rows.task
    )
    model = ours.MajorityVote().fit(data)
    assert model.probas_.idxmax(axis="columns").equals(model.labels_.rename(None)) and (model.skills_ == 1).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda data: ours.MajorityVote().fit_predict(data, skills=pd.Series([1.0])),
        lambda data: ours.DawidSkene(initial_error_strategy="assign"),
        lambda data: ours.DawidSkene().fit(data, initial_error=pd.DataFrame()),
        lambda data: ours.MACE(method="em"),
        lambda data: ours.GLAD(labels_priors=pd.Series([0.5, 0.5])),
        lambda data: ours.CVisit(method="mace"),
    ],
)
def test_what_cannot_be_honoured_is_an_error(data, call):
    with pytest.raises(ValueError, match="cannot honour"):
        call(data)


@pytest.mark.parametrize("name", ours.__all__)
def test_a_model_can_be_pickled_and_copied(data, name):
    model = pickle.loads(pickle.dumps(getattr(ours, name)())).fit(data)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        for result in ("labels_", "probas_", "skills_", "errors_", "priors_"):
            assert hasattr(twin, result) == hasattr(model, result)
            assert not hasattr(model, result) or getattr(twin, result).equals(getattr(model, result))
        assert twin.fit_predict(data).equals(model.labels_)


def test_a_copy_refuses_what_its_model_does():
    rows = np.arange(3600)
    model = ours.CVisit().fit(pd.DataFrame({"task": rows // 3, "worker": rows % 3, "label": rows // 3}))
    twin = pickle.loads(pickle.dumps(model))
    assert twin.probas_.equals(model.probas_)
    for one in (model, twin):
        with pytest.raises(Error, match="confusion"):
            _ = one.errors_
