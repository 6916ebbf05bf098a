"""``partial_fit``: more rows and more labels, for a model that is in service."""

import pickle
from copy import deepcopy

import numpy as np
import pytest

from tests.text.samples import aspects, topical
from torch_bilevel.text import ChosenFeatures, DataWarning, Features, TextClassifier

TEXTS, LABELS = topical(12, 60)
NEW, NEW_LABELS = topical(12, 40, seed=1)


@pytest.fixture(scope="module")
def fitted():
    return TextClassifier().fit(TEXTS, LABELS)


@pytest.mark.parametrize(
    "options", [{}, {"loss": "logistic"}, {"loss": "hinge"}, {"features": Features()}]
)
def test_a_step_of_no_size_changes_nothing_and_one_row_little(options):
    model = TextClassifier(epochs=10, **options).fit(TEXTS, LABELS)
    before = model.predict_proba(NEW)
    model.partial_fit(NEW[:50], NEW_LABELS[:50], sample_weight=1e-9)
    np.testing.assert_allclose(model.predict_proba(NEW), before, atol=1e-6)
    score = model.decision_function(NEW[:1])[0, 5]
    model.partial_fit(NEW[:1], [5])
    assert model.decision_function(NEW[:1])[0, 5] > score + 0.05
    assert model.model_.calibrated
    confidence = model.predict_proba(NEW).max(axis=1).mean()
    assert confidence == pytest.approx(before.max(axis=1).mean(), abs=0.01)


@pytest.mark.parametrize("size", [100, 5])
def test_rows_of_one_class_do_not_pull_the_others_texts_over(size):
    model = TextClassifier().fit(*topical(2, 1000, share=0.1))
    test, more = topical(2, 500, 1, share=0.1), topical(2, 100, 2, share=0.1)[0][::2]
    before = model.score(*test)
    for start in range(0, 100, size):
        model.partial_fit(more[start : start + size], [0] * size)
    assert model.score(*test) > before - 0.02


def test_more_rows_make_it_better(fitted):
    model = deepcopy(fitted).partial_fit(*topical(12, 120, seed=2))
    assert model.score(NEW, NEW_LABELS) > fitted.score(NEW, NEW_LABELS) + 0.02


@pytest.mark.parametrize("known", [2, 10])
def test_new_labels_are_learnt_and_the_old_ones_kept(known):
    old, asked = known > LABELS, known > NEW_LABELS
    model = TextClassifier().fit(TEXTS[old], LABELS[old])
    before = model.score(NEW[asked], NEW_LABELS[asked])
    rows = (known == LABELS) | (old & (np.arange(len(old)) % 7 == 0))
    with pytest.warns(DataWarning, match=f"added '{known}'"):
        model.partial_fit(TEXTS[rows], LABELS[rows])
    assert model.classes_.tolist() == list(range(known + 1))
    assert model.score(NEW[asked], NEW_LABELS[asked]) > before - 0.04
    assert model.score(NEW[known == NEW_LABELS], [known] * 40) >= 0.75


def test_new_labels_without_any_old_rows_get_a_warning(fitted):
    with pytest.warns(DataWarning, match="every row has a new label"):
        deepcopy(fitted).partial_fit(["violin sonata"], [12], classes=range(13))


@pytest.mark.filterwarnings("error")
def test_a_declared_new_label_among_several():
    texts, labels = aspects(600)
    model = TextClassifier().fit(texts[:300], [set(row) - {"price"} for row in labels[:300]])
    model.partial_fit(texts[300:], labels[300:], classes=["food", "price", "staff", "view"])
    assert model.score(*aspects(200, seed=1)) > 0.9


@pytest.mark.parametrize(
    "options",
    [
        {"class_weight": {3: 4.0}, "loss": "hinge", "features": ChosenFeatures((1, 1))},
        {"class_weight": "balanced", "max_nonzero": 300},
        {"features": Features(hash_bits=12), "min_precision": {3: 0.6}},
    ],
)
def test_it_goes_on_after_a_file_as_it_would_have_without(options, tmp_path):
    model = TextClassifier(epochs=10, **options).fit(TEXTS, LABELS)
    model.partial_fit(NEW[:20], NEW_LABELS[:20]).save(tmp_path / "model")
    loaded = TextClassifier.load(tmp_path / "model")
    assert loaded.get_params() == model.get_params()
    for each in (model, loaded):
        each.partial_fit(NEW[20:50], NEW_LABELS[20:50])
    np.testing.assert_array_equal(loaded.decision_function(NEW), model.decision_function(NEW))
    assert loaded.model_.nonzero <= options.get("max_nonzero", np.inf)


def test_a_refused_call_leaves_the_model(fitted):
    model = deepcopy(fitted)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="mixes strings and numbers"):
        model.partial_fit(["a"], ["twelve"])
    assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="only fit can change it"):
        model.set_params(min_precision=0.9).partial_fit(["a"], [0])
