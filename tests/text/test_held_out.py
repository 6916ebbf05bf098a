"""What held-out rows report, a required precision, and too few rows to hold any out."""

import numpy as np
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from tests.text.samples import opinions, topical
from torch_bilevel.text import ChosenFeatures, DataWarning, TextClassifier
from torch_bilevel.text.training._held_out import cutoff

WORDS = ChosenFeatures((1, 1))
TEXTS, LABELS, CHANCES = opinions(6000, words=300, length=6)
NEW, NEW_LABELS, NEW_CHANCES = opinions(8000, seed=1, words=300, length=6)


def best_coverage(chances, right, precision):
    hits = np.cumsum(right[np.argsort(-chances)])
    return np.flatnonzero(hits >= precision * np.arange(1, len(hits) + 1)).max() / len(hits)


def test_a_cutoff_is_the_lowest_that_holds_and_keeps_ties_together():
    chances = np.array([0.9] * 8 + [0.8, 0.7, 0.7, 0.5])
    right = np.array([1] * 8 + [0, 1, 0, 0])
    found = [cutoff(chances, right, np.ones(12), share) for share in (0.6, 0.65, 0.8, 0.9)]
    assert found == pytest.approx([0.375, 0.6, 0.85, np.inf])


@pytest.mark.parametrize("class_weight", [None, {1: 3.0}])
def test_answers_have_the_precision_that_was_asked(class_weight, tmp_path):
    model = TextClassifier(WORDS, min_precision=0.88, class_weight=class_weight)
    model.fit(TEXTS, LABELS).save(tmp_path / "model")
    guesses = TextClassifier.load(tmp_path / "model").predict(NEW)
    answered = np.not_equal(guesses, None)
    assert (guesses == NEW_LABELS)[answered].mean() == pytest.approx(0.88, abs=0.02)
    assert answered.mean() == pytest.approx(model.held_out_["answered"], abs=0.04)
    chances = model.predict_proba(NEW)
    right = chances.argmax(axis=1) == NEW_LABELS
    assert answered.mean() > best_coverage(chances.max(axis=1), right, 0.88) - 0.05


def test_a_neglected_class_is_named_and_the_option_gives_it():
    def rare(chances, seed):
        return (np.random.default_rng(seed).random(len(chances)) < 0.25 * chances**3).astype(int)

    with pytest.warns(DataWarning, match=r"hardly ever predicts '1'.*min_precision=\{'1': 0.5\}"):
        TextClassifier(WORDS).fit(TEXTS, rare(CHANCES, 0))
    model = TextClassifier(WORDS, min_precision={True: 0.12}).fit(TEXTS, rare(CHANCES, 0))
    guesses = model.predict(NEW)
    assert guesses.dtype == int
    assert guesses.mean() > 0.1
    assert rare(NEW_CHANCES, 1)[guesses == 1].mean() == pytest.approx(0.12, abs=0.025)


def test_each_of_several_labels_is_held_to_it():
    def both(labels):
        return np.column_stack([labels, 1 - labels])

    guesses = TextClassifier(WORDS, min_precision=0.88).fit(TEXTS, both(LABELS)).predict(NEW)
    found = (guesses * both(NEW_LABELS)).sum(axis=0) / guesses.sum(axis=0)
    np.testing.assert_allclose(found, 0.88, atol=0.025)


def test_chance_is_reported_and_a_precision_out_of_reach():
    noise = np.random.default_rng(0).random(1000) < 0.6
    with pytest.warns(DataWarning, match="out of reach"):
        model = TextClassifier(WORDS, min_precision=0.95).fit(TEXTS[:1000], noise)
    assert set(model.predict(NEW[:100])) == {None}
    assert model.held_out_["baseline"] == pytest.approx(noise.mean())
    assert model.held_out_["score"] < noise.mean() + 0.02


def test_the_held_out_score_is_that_of_new_texts():
    model = TextClassifier(WORDS).fit(TEXTS, LABELS)
    assert model.held_out_["score"] == pytest.approx(model.score(NEW, NEW_LABELS), abs=0.025)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_precision": 95}, "below 1"),
        ({"min_precision": {7: 0.9}}, "'7' has a required precision"),
        ({"min_precision": 0.9, "early_stopping": False}, "holds none out"),
        ({"min_precision": 0.9}, "too few rows"),
    ],
)
def test_a_precision_that_cannot_be_checked_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        TextClassifier(**options).fit(["fine", "dull"], [1, 0])


@pytest.mark.parametrize("rows", [1, 5])
def test_a_few_rows_a_class_are_as_good_as_in_a_dense_svm(rows):
    train, test = topical(30, rows, share=0.5), topical(30, 30, seed=1, share=0.5)
    model = TextClassifier(WORDS).fit(*train)
    svm = make_pipeline(TfidfVectorizer(sublinear_tf=True), LinearSVC()).fit(*train)
    assert model.score(*test) > svm.score(*test) - 0.02
    assert model.model_.calibrated == (model.held_out_ is not None) == (rows > 1)


def test_thinning_does_not_tell_a_fold_the_labels_that_it_holds_out():
    texts = opinions(3000, words=6000, length=20)[0]
    model = TextClassifier(WORDS, max_nonzero=1000).fit(texts, np.arange(3000) % 2)
    assert model.held_out_["score"] < 0.525
