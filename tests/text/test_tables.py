"""A DataFrame of texts and categories, each column with its own terms."""

import numpy as np
import pandas as pd
import pytest

from tests.text.samples import opinions
from torch_bilevel.text import ChosenFeatures, DataWarning, Features, TextClassifier

# The words are the same in both classes. Only their columns tell.
ROWS = [("paris", "rome", 1, "south"), ("rome", "paris", 1, "north"), (None, None, 2, "none")]
FRAME = pd.DataFrame(ROWS * 40, columns=["from", "to", "kind", "way"])
TABLE, WAYS = FRAME.drop(columns="way"), FRAME["way"]


@pytest.fixture(scope="module")
def model():
    return TextClassifier().fit(TABLE, WAYS)


@pytest.mark.parametrize("features", [None, Features(), Features((2, 3), True, hash_bits=12)])
def test_each_column_has_its_own_terms_also_after_a_file(features, tmp_path):
    TextClassifier(features).fit(TABLE, WAYS).save(tmp_path / "model")
    model = TextClassifier.load(tmp_path / "model")
    assert model.feature_names_in_.tolist() == ["from", "to", "kind"]
    assert model.score(FRAME[["to", "way", "kind", "from"]], WAYS) == 1
    why = model.explain(TABLE.iloc[0])
    assert {term for term, _ in why.terms[:2]} == {"from: paris", "to: rome"}
    assert why.intercept + sum(part for _, part in why.terms) == pytest.approx(why.score)
    assert all(term.startswith(("from: ", "to: ")) for term, _ in model.model_.heaviest(2)["north"])


def test_a_row_may_come_in_any_form_and_a_cell_in_any_type(model):
    expected = model.decision_function([("paris", "", "1")])
    for row in [
        [{"kind": 1, "to": None, "from": "paris"}],
        [("paris", " ", "1.0")],
        pd.DataFrame({"from": pd.Categorical(["paris"]), "to": [np.nan], "kind": [1.0]}),
        pd.DataFrame({"from": ["paris"], "to": [pd.NA], "kind": pd.array([1], "Int64")}),
    ]:
        np.testing.assert_array_equal(model.decision_function(row), expected)


def test_partial_fit_takes_a_table():
    model = TextClassifier().partial_fit(TABLE, WAYS, classes=set(WAYS))
    assert model.score(TABLE, WAYS) == 1


def test_a_useless_column_is_left_out():
    def table(rows, seed):
        texts, labels, _ = opinions(rows, seed, words=200)
        return pd.DataFrame({"note": opinions(rows, seed + 9, 3000)[0], "text": texts}), labels

    (train, labels), (test, truth) = table(1500, 0), table(2000, 1)
    model = TextClassifier().fit(train, labels)
    alone = TextClassifier(ChosenFeatures(char_ngrams=(2, 5))).fit(train["text"], labels)
    assert model.model_.training["columns_left_out"] == ["note"]
    assert model.score(test, truth) > alone.score(test["text"], truth) - 0.01


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (TABLE[["from", "kind"]], "also reads 'to'"),
        (["paris rome"], "takes a DataFrame"),
        (TABLE["from"], "takes a DataFrame"),
        (TABLE.assign(kind=0.25), "'kind' holds 0.25"),
        (TABLE[["from", "to", "to", "kind"]], "several columns are called 'to'"),
    ],
)
def test_other_columns_are_refused(model, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.predict(inputs)


def test_a_column_of_the_labels_is_pointed_out():
    with pytest.warns(DataWarning, match="'way' holds the labels"):
        TextClassifier().fit(FRAME, WAYS)
