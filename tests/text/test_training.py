import json
import random

import numpy as np
import pytest
from scipy import sparse
from sklearn.feature_extraction.text import HashingVectorizer, TfidfVectorizer
from sklearn.metrics import precision_recall_fscore_support

from tests.text import files
from torch_bilevel.text import DataError, DataWarning, Features, evaluate, train
from torch_bilevel.text.features import raw_rows
from torch_bilevel.text.training import _limits, _spool

pytestmark = pytest.mark.filterwarnings("error::torch_bilevel.text.DataWarning")

PAIRS = files.corpus()
TEXTS = [text for text, _ in PAIRS]
ODD = ["It's a_b x 42, SOUP soup!", "Ünï-code a ß 好看 soup", "", "unseen only"]


@pytest.fixture
def csv(tmp_path):
    return lambda pairs, name="a.csv": files.write(tmp_path / name, files.delimited(pairs))


@pytest.mark.parametrize(
    ("features", "options"),
    [
        (Features(), {}),
        (Features(ngrams=(1, 2)), {"ngram_range": (1, 2)}),
        (Features(ngrams=(2, 3), characters=True), {"ngram_range": (2, 3), "analyzer": "char"}),
        (Features(binary=True, idf=False), {"binary": True, "use_idf": False}),
    ],
)
def test_features_equal_scikit_learns(csv, features, options):
    space = train(
        csv(PAIRS + [(text, "food") for text in ODD[:2]]), features, epochs=2
    )._scorer.space
    peer = TfidfVectorizer(sublinear_tf=True, **options).fit(TEXTS + ODD[:2])
    assert space.terms == list(peer.get_feature_names_out())
    np.testing.assert_allclose(
        space.transform(TEXTS + ODD).toarray(), peer.transform(TEXTS + ODD).toarray(), atol=1e-6
    )


def test_hashing_equals_scikit_learns():
    peer = HashingVectorizer(n_features=2**5, alternate_sign=False, norm=None)
    assert (raw_rows(Features(hash_bits=5), TEXTS + ODD) != peer.transform(TEXTS + ODD)).nnz == 0


def test_every_format_gives_the_same_model(tmp_path, csv):
    decomposed = [(text.replace("é", "e\u0301"), label) for text, label in PAIRS]
    paths = [
        files.class_folders(tmp_path / "folders", PAIRS),
        files.write(tmp_path / "a.jsonl", files.json_lines(decomposed[::-1])),
        files.write(tmp_path / "a.txt", "".join(f"{t} __label__{c}\n" for t, c in PAIRS)),
    ]
    expected = train(csv(PAIRS)).decision_function(TEXTS)
    for path in paths:
        np.testing.assert_array_equal(train(path).decision_function(TEXTS), expected)


@pytest.mark.parametrize(("bits", "stream"), [(None, False), (None, True), (30, False)])
def test_the_heaviest_words_are_the_topics(csv, bits, stream):
    model = train(csv(files.corpus(300)), Features(hash_bits=bits), stream=stream)
    assert {c: {w for w, _ in top} for c, top in model.heaviest(5).items()} == {
        c: set(words) for c, words in files.TOPICS.items()
    }
    assert model.predict(["Onion SOUP", "a hotel by the beach"]) == ["food", "travel"]


def test_character_ngrams_for_a_language_without_spaces(csv):
    rng = random.Random(0)
    noise = ["".join(rng.choices("这部电影的故事演员", k=9)) for _ in range(80)]
    path = csv([(n[:4] + ["好看", "无聊"][i % 2] + n[4:], i % 2) for i, n in enumerate(noise)])
    with pytest.warns(DataWarning) as caught:
        train(path, Features())
    assert "characters=True" in str(caught[0].message)
    model = train(path, Features(ngrams=(1, 2), characters=True))
    assert model.predict(["真是好看啊", "太无聊了"]) == ["0", "1"]


@pytest.mark.parametrize("stream", [False, True])
def test_max_nonzero_and_class_weights(csv, stream):
    assert 0 < train(csv(PAIRS), max_nonzero=6, stream=stream).nonzero <= 6
    path = csv([("same words", 1 + (i % 4 == 0)) for i in range(200)] + [("other", 1)] * 20)
    options = {"stream": stream, "early_stopping": False, "epochs": 10, "strength": 0.1}
    assert train(path, **options).predict(["same words"]) == ["1"]
    assert train(path, class_weight={2.0: 9}, **options).predict(["same words"]) == ["2"]
    with pytest.raises(DataError, match="'3' has a class weight"):
        train(path, class_weight={3: 9})


@pytest.mark.parametrize("stream", [False, True])
def test_svmlight_columns_are_fixed_at_training(tmp_path, stream):
    lines = "+1 0:1 2000000000:0.1\n+1 2:1\n-1 1:1\n-1 3:1\n" * 20
    model = train(files.write(tmp_path / "a.svm", lines), stream=stream)
    assert model._index_range() == {"index_base": 0, "width": 2_000_000_001}
    test = files.write(tmp_path / "b.svm", "-1 1:1 7:50\n1 2:1 2000000001:9\n-1 3:1\n")
    assert evaluate(model, test).accuracy == 1
    assert model.predict(np.eye(4)) == ["1", "-1", "1", "-1"]


def test_a_test_file_that_counts_from_another_base_is_noticed(tmp_path):
    model = train(files.write(tmp_path / "a.svm", "+1 1:1\n-1 2:1\n" * 20))
    with pytest.warns(DataWarning, match="line 2: 1 row with index 0"):
        evaluate(model, files.write(tmp_path / "b.svm", "-1 1:1\n+1 0:1 1:1\n"))


def test_a_buffer_mixes_a_sorted_file_and_loses_no_row(monkeypatch):
    monkeypatch.setattr(_spool, "_BUFFER_WORDS", 2000)
    rows = sparse.diags(np.arange(1, 6001, dtype=np.float32), format="csr")
    labels = np.repeat(np.arange(2, dtype=np.int32), 3000)
    spool = _spool.Spool()
    for start in range(0, 6000, 1000):
        spool.append(rows[start : start + 1000], labels[start : start + 1000])
    chunks = list(spool.shuffled(np.random.default_rng(0)))
    spool.close()
    assert len(chunks) > 10
    assert all(0.2 < y.mean() < 0.8 for _, y in chunks)
    assert all(
        (x.data == x.indices + 1).all() and (labels[x.indices] == y).all() for x, y in chunks
    )
    assert sorted(np.concatenate([x.indices for x, _ in chunks])) == list(range(6000))


def noisy(rows, seed, filler=4):
    """A fifth of the labels are drawn at random, so the best accuracy is about 0.87."""
    rng = random.Random(seed)
    pairs = files.corpus(rows, seed, filler=filler)
    return [(t, rng.choice(list(files.TOPICS)) if rng.random() < 0.2 else c) for t, c in pairs]


def test_streaming_a_sorted_file_much_larger_than_the_buffer(csv, monkeypatch):
    monkeypatch.setattr(_spool, "_BUFFER_WORDS", 4000)
    path, test = (
        csv(sorted(noisy(4000, 0), key=lambda pair: pair[1])),
        csv(files.corpus(300, 1), "b.csv"),
    )
    model = train(path, stream=True)
    assert model.training["rows"] == 4000
    assert evaluate(model, test).accuracy > 0.98


@pytest.mark.parametrize("stream", [False, True])
def test_copies_of_long_texts_are_not_learnt_by_heart(csv, stream):
    model = train(csv(noisy(900, 0, filler=40) * 4), stream=stream)
    assert evaluate(model, csv(files.corpus(300, 1, filler=40), "b.csv")).accuracy > 0.98
    assert model.nonzero < model.n_features


def test_evaluation_equals_scikit_learns(csv):
    model, pairs = train(csv(PAIRS)), [*noisy(200, 1), ("soup", "music"), ("soup", "")]
    with pytest.warns(DataWarning) as caught:
        result = evaluate(model, csv(pairs, "b.csv"))
    assert "line 203: 1 row with no label" in str(caught[0].message)
    assert "line 202: 1 row with a label not seen in training ('music')" in str(caught[1].message)
    texts, labels = zip(*pairs[:-1], strict=True)
    guesses = model.predict(texts)
    precision, recall, _, rows = precision_recall_fscore_support(
        labels, guesses, labels=model.classes
    )
    scores = [(s.precision, s.recall, s.rows) for s in result.per_class.values()]
    np.testing.assert_allclose(scores, np.column_stack([precision, recall, rows]))
    assert result.accuracy == pytest.approx(np.mean(np.array(labels) == guesses))
    assert (result.rows, result.unlabelled, result.unseen_labels) == (201, 1, {"music": 1})


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([(text, "food") for text in TEXTS], "every row has the label 'food'"),
        ([(text, f"id{i}") for i, text in enumerate(TEXTS)], "90 labels in 90 rows.* IDs"),
        ([("soup", i) for i in range(30_500)], "line 30002: over the limit of 30,000 classes"),
        ([("? a !", i % 2) for i in range(9)], "no words"),
        ([("soup", [0, 1, "nan"][i % 3]) for i in range(9)], "line 4: the label 'nan'"),
    ],
    ids=["one class", "IDs", "many IDs", "no words", "nan"],
)
def test_labels_and_texts_that_cannot_be_trained_on(csv, pairs, message, stream):
    with pytest.raises(DataError, match=message):
        train(csv(pairs), Features(), stream=stream)


def test_a_model_too_large_for_memory_is_refused(csv, monkeypatch):
    monkeypatch.setattr(_limits, "memory_bytes", lambda: 4000)
    with pytest.raises(DataError, match="features x 3 classes"):
        train(csv(PAIRS))


def test_odd_labels_are_reported(csv):
    with pytest.warns(DataWarning) as caught:
        model = train(csv([*PAIRS, ("soup", "Food"), ("", "Total"), ("", "sport")]))
    said = json.dumps([str(warning.message) for warning in caught])
    assert "line 92: the labels 'Food', 'food' differ only in case" in said
    assert "line 93: skipped 1 row labelled 'Total'" in said
    assert model.classes == ["Food", *files.TOPICS]
    assert model.training["rows"] == 92
