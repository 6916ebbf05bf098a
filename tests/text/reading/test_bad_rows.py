"""Rows that cannot be read, and labels that are not what they seem."""

import pytest

from torch_bilevel.text import DataError, DataWarning, Reader, read

ROWS = [("fine film", "a"), ("dull film", "b")] * 6
ARFF = "@relation r\n@attribute text string\n@attribute class {a,b}\n@data\n"
CSV, JSON = "{},{}\n".format, '{{"text": "{}", "label": "{}"}}\n'.format
# A name, what stands above the rows, how a row is written, and a bad one.
CASES = [
    ("a.csv", "text,label\n", CSV, "one,too,many\n"),
    ("a.csv", "text,label\n", CSV, '"never, closed,a\n'),
    ("a.jsonl", "", JSON, '{"text": "cut sho\n'),
    ("a.jsonl", "", JSON, '{"text": "cut", "label":\n'),
    ("a.jsonl", "", JSON, "[17]\n"),
    ("a.jsonl", "", JSON, '{"text": "x", "text": "y", "label": "a"}\n'),
    ("a.arff", ARFF, "'{}',{}\n".format, "'alone'\n"),
    ("a.svm", "", lambda text, label: f"{label} 1:1 2:3\n", "a 1:nan\n"),
]


@pytest.mark.parametrize(("name", "head", "row", "bad"), CASES, ids=range(len(CASES)))
def test_bad_rows_are_refused_or_skipped_with_a_count(tmp_path, name, head, row, bad):
    path, lines = tmp_path / name, [row(*pair) for pair in ROWS]
    path.write_text("".join([head, *lines[:5], bad, *lines[5:], bad]))
    with pytest.raises(DataError, match="skip_bad_rows=True"):
        read(path)
    line = head.count("\n") + 6
    with (
        pytest.warns(DataWarning, match=f"skipped 2 bad rows, first at .*line {line}[:)]"),
        Reader(path, skip_bad_rows=True) as reader,
    ):
        (rows,) = reader.batches()
    assert (rows.labels, reader.bad_rows) == ([label for _, label in ROWS], 2)


def test_the_first_of_json_lines_may_be_the_bad_one(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"id" 1}\n' + "".join(JSON(*pair) for pair in ROWS))
    with pytest.warns(DataWarning, match="skipped 1 bad row at"):
        assert len(read(tmp_path / "a.jsonl", skip_bad_rows=True)) == len(ROWS)


def test_fasttexts_prefix_is_no_part_of_a_label_in_a_table(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("".join(f"__label__{label},a very {text}\n" for text, label in ROWS))
    assert read(path).labels[:2] == ["a", "b"]
    assert read(path, exact_labels=True).labels[0] == "__label__a"
    path = tmp_path / "a.csv"
    path.write_text("label,text\n__label__a __label__b,both\n__label__a,one\n")
    assert read(path).labels == [("a", "b"), ("a",)]
