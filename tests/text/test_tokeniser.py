"""The terms of chosen features: their definition, and the compiled form against it."""

import math
import unicodedata

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.utils import murmurhash3_32

from torch_bilevel.text import ChosenFeatures, TextClassifier
from torch_bilevel.text.features import (
    KIND_BITS,
    PAIR,
    SHORT,
    WORD,
    Keys,
    Plan,
    _tokeniser,
    clean,
    keyed_rows,
    row,
    terms,
)
from torch_bilevel.text.features._characters import with_marks_ordered
from torch_bilevel.text.features._murmur import murmur3

EVERYTHING = Plan.of(ChosenFeatures(char_ngrams=(2, 5)))
PLANS = [
    EVERYTHING,
    Plan.of(ChosenFeatures((1, 1))),
    Plan.of(ChosenFeatures()),
    Plan.of(ChosenFeatures((1, 1), char_ngrams=(1, 3)), bits=6),
    Plan.of(ChosenFeatures(char_ngrams=(10, 10))),
]
TRICKY = "ab A.\t\n\x00'’ि\u0301\u200d\ufe0f好カ한ก่ำ😀\ud83d٣ßİﷺ"
TEXTS = st.lists(st.text(TRICKY) | st.text(), max_size=4)


def spans(text, *kinds):
    cleaned = clean(text)
    return [cleaned[a:b] for key, a, b in terms(cleaned, EVERYTHING) if key & KIND_BITS in kinds]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("I can't, a_b 42!", ["i", "can", "'", "t", ",", "a_b", "42", "!"]),
        ("यह फ़िल्म अच्छी है", ["यह", "फ़िल्म", "अच्छी", "है"]),
        ("كَتَبَ الدرس؟", ["كَتَبَ", "الدرس", "؟"]),
        ("很好看ok", ["很", "好", "看", "ok"]),
        ("so😀😀 ❤\ufe0f", ["so", "😀", "😀", "❤"]),
        (" \u200b\n", []),
    ],
)
def test_words(text, words):
    assert spans(text, WORD) == words


def test_pairs_include_the_edges():
    assert spans("Not good!", PAIR) == [" not", "not good", "good!", "! "]


def test_character_ngrams_equal_scikit_learns():
    text = "Some longer words, written twice: words!"
    peer = CountVectorizer(analyzer="char_wb", ngram_range=(2, 5)).build_analyzer()
    assert sorted(spans(text, SHORT, SHORT + 1)) == sorted(peer(text))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("café", "CAFE\u0301"),
        ("Straße", "STRASSE"),
        ("ｆｉｎｅ ｶﾞ", "ﬁne ガ"),
        ("don’t  go", "don't\u00a0go\n"),
        ("جمـــيل ٣", "جميل 3"),
        ("\u0958", "\u0915\u093c"),
        ("co\u00adop\ufeff", "coop"),
        ("İyi", "iyi"),
    ],
)
def test_a_text_typed_two_ways_is_one_text(one, other):
    for a, b in zip(keyed_rows([one], EVERYTHING), keyed_rows([other], EVERYTHING), strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_value_depends_on_the_text_alone():
    values, _, _ = keyed_rows(["go go stop"], Plan.of(ChosenFeatures((1, 1))))
    np.testing.assert_allclose(values, np.array([1 + math.log(2), 1]) * 0.58 / math.sqrt(3), 1e-6)


@pytest.mark.parametrize("plan", PLANS, ids=str)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(texts=TEXTS)
@example(texts=["a " * 100, "", "!" * 300, "x"])
def test_compiled_rows_equal_the_definition(plan, texts):
    values, keys, starts = keyed_rows(texts, plan)
    for text, start, stop in zip(texts, starts[:-1], starts[1:], strict=True):
        expected = row(terms(clean(text), plan))
        assert keys[start:stop].tolist() == list(expected)
        np.testing.assert_allclose(values[start:stop], list(expected.values()), rtol=1e-6)


def without_numba(monkeypatch):
    monkeypatch.setattr(_tokeniser, "_compiled", lambda: None)
    monkeypatch.setattr(_tokeniser._Compiled, "loaded", None)


def test_scores_and_names_are_the_same_in_plain_python(monkeypatch):
    rng = np.random.default_rng(0)
    texts = ["".join(rng.choice(list(TRICKY), size)) for size in range(60)] + ["long" * 20]
    keys = Keys(np.unique(keyed_rows(texts[::2], EVERYTHING)[1]), EVERYTHING)
    outputs = np.tile(np.array([0, 2], np.uint16), len(keys))
    starts = np.arange(len(keys) + 1, dtype=np.int32) * 2
    weights = rng.normal(size=len(outputs)).astype(np.float32), outputs, starts
    intercept = np.array([1, 2, 3], np.float32)
    scores, names = keys.scores(texts, weights, intercept), keys.spans(texts)
    without_numba(monkeypatch)
    np.testing.assert_allclose(keys.scores(texts, weights, intercept), scores, atol=1e-12)
    assert keys.spans(texts) == names
    assert all(names)
    assert set(scores[:, -1]) == {0, 1}


def test_training_is_the_same_in_plain_python(monkeypatch):
    texts, labels = ["a fine film", "a dull film", "fine acting", "dull 好看"], [1, 0, 1, 0]
    compiled = TextClassifier().fit(texts, labels).decision_function(texts)
    without_numba(monkeypatch)
    plain = TextClassifier().fit(texts, labels).decision_function(texts)
    np.testing.assert_allclose(plain, compiled, atol=1e-5)


def test_murmur_equals_scikit_learns():
    strings = [("é好x" * 9).encode()[:size] for size in range(40)]
    assert murmur3(strings).tolist() == list(map(murmurhash3_32, strings))


@pytest.mark.parametrize(
    "option",
    [{"ngrams": (1, 3)}, {"char_ngrams": (0, 2)}, {"binary": True}, {"hash_bits": 9}],
    ids=str,
)
def test_options_that_chosen_features_lack_are_refused(option):
    with pytest.raises(ValueError, match=r"grams|option of Features"):
        ChosenFeatures(**option)


@pytest.mark.parametrize("form", ["NFD", "NFKD"])
def test_long_runs_of_marks_are_put_in_order_beforehand_and_nothing_else_changes(form):
    marks = np.random.default_rng(0).choice(list("\u0301\u0316\u0f73\uff9e\u0344\u0327"), 1500)
    text = f"a{''.join(marks)} b{''.join(marks)}!"
    assert with_marks_ordered(text, form) == unicodedata.normalize(form, text) != text
