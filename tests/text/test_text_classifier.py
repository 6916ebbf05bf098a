"""TextClassifier as a scikit-learn estimator."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.preprocessing import MultiLabelBinarizer

from tests.text import files
from tests.text.samples import CUES, aspects
from torch_bilevel.text import DataWarning, Features, TextClassifier, TextModel, train

TEXTS, TOPICS = map(list, zip(*files.corpus(150), strict=True))
NEW, NEW_TOPICS = map(list, zip(*files.corpus(90, seed=1), strict=True))
KINDS = [None, Features((1, 2)), Features((2, 4), characters=True), Features(hash_bits=8)]


def test_cross_validation_and_grid_search():
    assert cross_val_score(TextClassifier(), pd.Series(TEXTS), TOPICS, cv=2).min() > 0.9
    grid = {"max_nonzero": [1, None], "features": [None, Features()]}
    search = GridSearchCV(TextClassifier(), grid, cv=2, scoring="neg_log_loss")
    assert search.fit(np.array(TEXTS), TOPICS).best_params_["max_nonzero"] is None


@pytest.mark.parametrize(
    "names", [[10, 2, -1], ["10", "2", "b"], ["2", "10"], [True, False], [2.0, 10.0], ["1.0", "1"]]
)
def test_labels_keep_their_type_and_order_through_a_file(names, tmp_path):
    labels = [names[sorted(files.TOPICS).index(topic) % len(names)] for topic in TOPICS]
    TextClassifier().fit(TEXTS, labels).save(tmp_path / "model")
    model = TextClassifier.load(tmp_path / "model")
    assert model.classes_.tolist() == sorted(names)
    guesses = model.predict(TEXTS)
    assert guesses.tolist() == labels
    assert guesses.dtype == np.array(names).dtype
    assert (model.classes_[model.predict_proba(TEXTS).argmax(axis=1)] == guesses).all()
    scores = model.decision_function(TEXTS)
    best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
    assert (model.classes_[best] == guesses).all()
    assert model.explain(TEXTS[0]).label == model.predict_top(TEXTS[:1], 1)[0][0][0] == labels[0]


@pytest.mark.parametrize("features", KINDS[:2])
def test_it_shares_its_results_with_the_command_line(tmp_path, features):
    path = files.write(tmp_path / "a.csv", files.delimited(list(zip(TEXTS, TOPICS, strict=True))))
    train(path, features).save(tmp_path / "model")
    loaded, fitted = (
        TextClassifier.load(tmp_path / "model"),
        TextClassifier(features).fit(TEXTS, TOPICS),
    )
    np.testing.assert_array_equal(loaded.predict_proba(NEW), fitted.predict_proba(NEW))
    assert loaded.get_params() == fitted.get_params()


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "logistic"])
def test_the_top_labels_are_the_likeliest(loss):
    model = TextClassifier(loss=loss).fit(TEXTS, TOPICS)
    chances = model.predict_proba(NEW)
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    tops = model.predict_top(NEW, 2)
    assert [top[0][0] for top in tops] == NEW_TOPICS
    np.testing.assert_array_equal([[p for _, p in top] for top in tops], -np.sort(-chances)[:, :2])


@pytest.mark.parametrize("features", KINDS)
@pytest.mark.parametrize("two_classes", [False, True])
def test_an_explanation_sums_to_the_score_and_names_words(features, two_classes):
    labels = [topic if topic == "food" or not two_classes else "other" for topic in TOPICS]
    model, text = (
        TextClassifier(features).fit(TEXTS, labels),
        "Soup, more soup and word3 by the hotel",
    )
    scores = model.decision_function([text])[0]
    for label, score in zip(
        model.classes_, [-scores, scores] if two_classes else scores, strict=True
    ):
        found = model.explain(text, label)
        assert found.intercept + sum(part for _, part in found.terms) == pytest.approx(score)
        assert found.score == pytest.approx(score)
    terms = [term for term, _ in model.explain(text, "food").terms]
    assert terms[0].strip(",") == "soup"
    assert {word.strip(",") for term in terms for word in term.split()} <= set(
        text.lower().split()
    ) | {"", "soup"}


def test_a_misspelt_word_gets_the_credit_for_its_ngrams():
    assert (
        TextClassifier().fit(TEXTS, TOPICS).explain("the hotelz", "travel").terms[0][0] == "hotelz"
    )


def test_lists_of_labels_and_a_matrix_of_them(tmp_path):
    texts, labels = aspects(400)
    model = TextClassifier().fit(texts, labels)
    assert model.multilabel_
    assert model.predict(["soup waiter", "nothing"]) == [["food", "staff"], []]
    chances = model.predict_proba(["soup waiter"])[0]
    assert model.classes_[chances > 0.5].tolist() == ["food", "staff"]
    assert cross_val_score(model, texts, labels, cv=KFold(2)).min() > 0.9

    matrix = MultiLabelBinarizer().fit_transform(labels)
    TextClassifier().fit(texts, matrix).save(tmp_path / "model")
    assert (TextClassifier.load(tmp_path / "model").predict(texts) == matrix).mean() > 0.99
    assert cross_val_score(model, texts, matrix, cv=2, scoring="f1_micro").min() > 0.9


@pytest.mark.parametrize("kept", [{"food"}, {"food", "staff"}])
def test_one_or_two_labels_are_still_a_set(kept):
    texts, labels = aspects(200)
    model = TextClassifier().fit(texts, [set(row) & kept for row in labels])
    assert model.predict(["soup waiter", "nothing"]) == [sorted(kept), []]


def test_weights_of_classes_and_rows():
    texts, labels = ["same words"] * 80, [1, 1, 1, 2] * 20
    assert TextClassifier().fit(texts, labels).predict(texts[:1]) == [1]
    assert TextClassifier(class_weight={2: 9}).fit(texts, labels).predict(texts[:1]) == [2]
    assert TextClassifier().fit(texts, labels, [1, 1, 1, 9] * 20).predict(texts[:1]) == [2]


def test_a_class_of_one_row_and_empty_texts():
    model = TextClassifier().fit(
        [*TEXTS, "violin sonata", "", " "], [*TOPICS, "music", "food", "sport"]
    )
    assert model.predict(["violin sonata", "soup"]).tolist() == ["music", "food"]
    assert np.isfinite(model.predict_proba([""])).all()
    assert model.predict([]).shape == (0,)


@pytest.mark.parametrize(
    ("texts", "labels", "message"),
    [
        (["a", "b"], [["x"], "y"], r"mixes lists of labels \(row 0\) and single labels \(row 1\)"),
        (["a", "b"], [[], []], "empty for every text"),
        (["a", "b"], ["x", "x"], "at least 2 classes"),
        (["a", "b"], ["x", 1], "mixes strings and numbers"),
        (["a", "b"], ["x", None], "y holds None"),
        (["a", "b"], [1, float("nan")], "y holds nan"),
        (["a", "b"], [0.5, 1.5], "continuous"),
        (["a", "b"], np.array([[0, 2], [1, 0]]), "0 or 1"),
        (["a", "b"], [1], "2 texts, but y has labels for 1"),
        (["", " "], [0, 1], "no words"),
        ([], [], "no texts"),
        (["a", None], [0, 1], "not NoneType"),
        ("ab", [0, 1], "not one text"),
    ],
)
def test_bad_data_is_named_and_leaves_the_model(texts, labels, message):
    model = TextClassifier(epochs=2).fit(TEXTS, TOPICS)
    before = model.model_
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(texts, labels)
    assert model.model_ is before


def test_bad_options_and_an_unfitted_model():
    for option in [{"epochs": 0}, {"features": "words"}, {"class_weight": {"none": 2}}]:
        with pytest.raises((TypeError, ValueError), match=next(iter(option))):
            TextClassifier(**option).fit(TEXTS, TOPICS)
    with pytest.raises(NotFittedError):
        TextClassifier().predict(["soup"])


@pytest.mark.parametrize("features", [None, Features(hash_bits=14)])
@pytest.mark.parametrize("multilabel", [False, True])
def test_partial_fit_learns_and_goes_on_exactly_after_a_pickle(features, multilabel, tmp_path):
    texts, labels = aspects(1500) if multilabel else zip(*files.corpus(1500), strict=True)
    model = TextClassifier(features)
    model.partial_fit(texts[:1], labels[:1], classes=list(CUES if multilabel else files.TOPICS))
    model.partial_fit(texts[1:600], labels[1:600])
    saved = pickle.dumps(model)
    assert len(saved) < 2_000_000
    resumed = pickle.loads(saved)
    for each in (model, resumed):
        each.partial_fit(texts[600:1200], labels[600:1200])
    np.testing.assert_array_equal(resumed.decision_function(NEW), model.decision_function(NEW))
    assert model.score(texts[1200:], labels[1200:]) > 0.95
    model.save(tmp_path / "model")
    loaded = TextModel.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.decision_function(NEW), model.decision_function(NEW))
    assert loaded.heaviest(1)["food"][0][0] in files.TOPICS["food"]
    assert (loaded.training["rows"], loaded.calibrated) == (1200, False)


@pytest.mark.parametrize("features", KINDS[:2])
def test_partial_fit_goes_on_from_fit(features):
    model = TextClassifier(features).fit(TEXTS, TOPICS)
    model.partial_fit(["word1 hotel"], ["travel"])
    assert model.score(NEW, NEW_TOPICS) == 1
    model.partial_fit(["hotel"] * 300, ["food"] * 300)
    assert model.predict(["hotel"]) == ["food"]


def test_partial_fit_names_what_it_cannot_do():
    with pytest.raises(ValueError, match="classes must be passed"):
        TextClassifier().partial_fit(TEXTS, TOPICS)
    with pytest.raises(ValueError, match="hash_bits"):
        TextClassifier(Features()).partial_fit(TEXTS, TOPICS, TOPICS)
    model = TextClassifier().partial_fit(TEXTS, TOPICS, TOPICS)
    for message, arguments in {
        "'music', which is not in classes": (["a"], ["music"], TOPICS),
        "not the same as on last call": (["a"], ["food"], ["food", "music"]),
        "one label for each text": (["a"], [["food"]]),
    }.items():
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*arguments)


@pytest.mark.parametrize(
    ("pack", "advice"), [(str, r"literal_eval\(label\)"), ("|".join, r"label.split\('\|'\)")]
)
def test_lists_of_labels_that_became_strings_are_pointed_out(pack, advice):
    texts, labels = ["cold", "rude", "cold rude"] * 5, [["food"], ["staff"], ["food", "staff"]] * 5
    packed = list(map(pack, labels))
    with pytest.warns(DataWarning, match=advice):
        assert len(TextClassifier().fit(texts, packed).classes_) == 3
    with pytest.raises(ValueError, match=f"must hold a list of labels.*{advice}"):
        TextClassifier().fit(texts, labels).score(texts, packed)


@pytest.mark.filterwarnings("error::torch_bilevel.text.DataWarning")
def test_names_with_a_separator_in_them_are_not_taken_for_lists():
    labels = ["Sci/Tech", "Arts, Books", "card arrival"] * 5
    assert len(TextClassifier().fit(["chip", "poem", "late"] * 5, labels).classes_) == 3


def test_a_missing_text_is_located():
    with pytest.raises(TypeError, match="not float, at index 20000"):
        TextClassifier().fit(["a"] * 20_000 + [np.nan], [0] * 20_000 + [1])


@pytest.mark.parametrize(
    "texts", [{"a": 1, "b": 2}, {"a", "b"}, b"ab", 7, np.array([["a"], ["b"]])]
)
def test_what_is_no_sequence_of_texts_is_refused(texts):
    with pytest.raises(TypeError, match="expected"):
        TextClassifier().fit(texts, [0, 1])
    with pytest.raises(ValueError, match="y must be a sequence"):
        TextClassifier().fit(["a", "b"], {0: "x", 1: "y"})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trained", [[1, 0], [True, False], ["1", "0"], ["true", "false"]])
@pytest.mark.parametrize("asked", [[1, 0], [True, False]])
def test_true_is_one(trained, asked):
    texts = ["win a prize", "see you at noon"] * 10
    model = TextClassifier().fit(texts, trained * 10).partial_fit(texts, asked * 10)
    assert model.classes_.tolist() == trained[::-1]
    assert model.score(texts, asked * 10) == 1
    assert model.explain(texts[1], asked[0]).label == trained[0]


def test_labels_that_are_no_classes_of_the_model_or_none_at_all_are_pointed_out():
    with pytest.warns(DataWarning, match="look like measurements"):
        model = TextClassifier(epochs=2).fit(TEXTS[:30], np.arange(30) ** 2)
    with pytest.warns(DataWarning, match=r"not seen in training \('food'\)"):
        model.score(["soup"], ["food"])


def test_grid_search_reaches_the_features_own_options():
    texts, labels = ["dog bites man", "man bites dog"] * 10, [0, 1] * 10
    for features in (None, Features(binary=True)):
        grid = {"features__ngrams": [(1, 1), (1, 2)]}
        search = GridSearchCV(TextClassifier(features), grid, cv=2).fit(texts, labels)
        assert search.best_estimator_.features_ == Features((1, 2), binary=bool(features))
    with pytest.raises(ValueError, match="no option 'ngram'"):
        TextClassifier().set_params(features__ngram=2)


@pytest.mark.parametrize("features", [None, Features((2, 4), characters=True)])
def test_a_long_word_is_not_copied_for_each_of_its_ngrams(features):
    model, peaks = TextClassifier(features).fit(TEXTS, TOPICS), []
    for repeats in (250, 1000):
        tracemalloc.start()
        model.explain("soup" * repeats + " hotel")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]
