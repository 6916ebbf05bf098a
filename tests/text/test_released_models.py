"""Models that releases wrote. Never write them again: they stand for the files users hold."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.text import files
from torch_bilevel.text import Features, TextClassifier, TextModel, train

FOLDER = Path(__file__).parent / "fixtures" / "0.1.0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FILES = sorted(path.name for path in FOLDER.iterdir() if path.suffix != ".json")


def opened(name):
    path = FOLDER / name
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else TextModel.load(path)


def assert_as_released(model, name):
    expected = EXPECTED[Path(name).stem]
    inputs = EXPECTED["texts"] if model.reads_text else np.array(EXPECTED["matrix"])
    for attribute in ("classes", "nonzero", "n_features"):
        assert getattr(model, attribute) == expected[attribute]
    assert model.predict(inputs) == expected["labels"]
    np.testing.assert_allclose(model.decision_function(inputs), expected["scores"], atol=1e-6)
    heaviest = {label: [term for term, _ in top] for label, top in model.heaviest(2).items()}
    assert heaviest == expected["heaviest"]


@pytest.mark.parametrize("name", FILES)
def test_it_predicts_as_it_did_and_after_saving_again(name, tmp_path):
    model = opened(name)
    assert_as_released(model, name)
    model.save(tmp_path / "again")
    assert_as_released(TextModel.load(tmp_path / "again"), name)


def test_explicit_features_train_the_model_that_they_did(tmp_path):
    path = files.write(tmp_path / "a.csv", files.delimited(files.corpus(45)))
    assert_as_released(train(path, Features((1, 2), binary=True)), "word-ngrams")


@pytest.mark.parametrize("name", ["chosen", "several-labels", "partial-fit"])
def test_format_2_opens_and_scores_as_it_did(name):
    """This holds the tokeniser too: a change to any of its rules moves these scores."""
    folder = FOLDER.with_name("format-2")
    expected = json.loads((folder / "expected.json").read_text())
    model = TextClassifier.load(folder / f"{name}.safetensors")
    texts, (classes, scores, chances) = expected["texts"], expected[name]
    assert model.classes_.tolist() == classes
    np.testing.assert_allclose(model.decision_function(texts), scores, atol=1e-6)
    np.testing.assert_allclose(model.predict_proba(texts), chances, atol=1e-6)


@pytest.mark.parametrize("name", ["table", "several-labels"])
def test_format_3_opens_and_answers_as_it_did(name):
    folder = FOLDER.with_name("format-3")
    rows, answers, chances = json.loads((folder / "expected.json").read_text())[name]
    model = TextClassifier.load(folder / f"{name}.safetensors")
    assert list(model.predict(rows)) == answers
    np.testing.assert_allclose(model.predict_proba(rows), chances, atol=1e-6)


@pytest.mark.parametrize(
    "path",
    [
        *(FOLDER / f"{name}.safetensors" for name in ("vocabulary", "hashed", "streamed")),
        *sorted(FOLDER.with_name("format-2").glob("*.safetensors")),
        FOLDER.with_name("format-3") / "several-labels.safetensors",
    ],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_model_of_any_format_goes_on_from_where_it_was(path, tmp_path):
    model, texts = TextClassifier.load(path), EXPECTED["texts"]
    before, label = model.predict_proba(texts), model.classes_.tolist()[0]
    labels = [[label] if model.multilabel_ else label]
    model.partial_fit(["hotel soup"], labels, sample_weight=1e-9).save(tmp_path / "model")
    again = TextClassifier.load(tmp_path / "model")
    np.testing.assert_allclose(again.predict_proba(texts), before, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickle_of_0_2_0_that_was_learning_predicts_as_it_did_and_goes_on():
    saved = FOLDER.with_name("0.2.0") / "learning.pickle"
    for model, scores in pickle.loads(saved.read_bytes()):
        np.testing.assert_allclose(model.decision_function(["fine", "dull"]), scores, atol=1e-6)
        model.partial_fit(["fine acting", "dull acting"], [1, 0])
        assert model.predict(["fine", "dull"]).tolist() == [1, 0]
