"""The commands around a model in service: its precision, its columns, more training, a pipe."""

import csv
import io
import json
import os
import queue
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

from tests.cli.test_commands import PAIRS, run, table  # noqa: F401
from tests.text import files, samples
from torch_bilevel.cli import main
from torch_bilevel.text import TextClassifier, TextModel
from torch_bilevel.text.reading import _pipe

# ruff: noqa: F811
TRIPS = [("t1", "paris", "rome", "south"), ("t;2", "rome", "paris", "north")] * 20


def write(name, rows, header=("text", "label")):
    files.write(Path(name), files.delimited(rows, header))


def test_train_reports_its_held_out_score_and_saves_before_it_tests(run):
    files.write(Path("b.csv"), "text,label\n" + "soup,food\n" * 5 + "a,b,c\n")
    assert "saved, as new" in run("train a.csv --out new --test b.csv", 1).err
    assert TextModel.load("new").predict(["soup"]) == ["food"]
    output = run("train a.csv --out new --test b.csv --skip-bad-rows")
    assert (
        "Held-out accuracy: 1.0000 on 90 rows; always giving the commonest label scores 0.3333"
        in (output.out)
    )
    assert "skipped 1 bad row" in output.err


@pytest.mark.parametrize("stream", ["", "--stream"])
def test_a_required_precision_leaves_cells_empty(run, stream):
    texts, labels, _ = samples.opinions(4000, words=100, length=4)
    write("b.csv", zip(texts, labels, strict=True))
    write("c.csv", zip(*samples.opinions(4000, 1, words=100, length=4)[:2], strict=True))
    output = run(f"train b.csv --out model --min-precision 0.8 --test c.csv --json {stream}")
    result = json.loads(output.out)
    assert result["test"]["precision"] == pytest.approx(0.8, abs=0.04)
    given = [row[0] for row in table(run("predict model c.csv --probabilities"))[1:]]
    assert 0 < given.count("") / 4000 == pytest.approx(1 - result["test"]["answered"])
    assert "of them are answered" in run("inspect model").out


def test_resume_keeps_the_options_and_adds_labels(run):
    run("train a.csv --out model --loss hinge --class-weight food=2")
    write("b.csv", [("violin sonata", "music"), ("a piano sonata", "music")] * 5 + PAIRS[:15])
    assert "added 'music'" in run("train b.csv --resume model --out model").err
    model = TextModel.load("model")
    assert model.predict(["sonata", "soup"]) == ["music", "food"]
    kept = {"loss": "hinge", "class_weight": {"food": 2}, "rows": 115}
    assert model.training.items() >= kept.items()
    assert "leave out --epochs" in run("train b.csv --resume model --out x --epochs 2", 1).err


@pytest.mark.parametrize("stream", ["", "--stream"])
def test_columns_have_their_own_terms_and_an_id_is_carried(run, stream):
    write("b.csv", TRIPS, ("key", "from", "to", "label"))
    run(f"train b.csv --out model --columns from,to {stream}")
    write("c.csv", [row[2::-1] for row in TRIPS[:2]], ("to", "from", "key"))
    rows = table(run("predict model c.csv --id key --explain"))
    assert [row[:2] for row in rows] == [["key", "label"], ["t1", "south"], ["t;2", "north"]]
    assert "to: rome" in json.loads(rows[1][-1])
    assert TextClassifier.load("model").predict(pd.read_csv("c.csv")).tolist() == ["south", "north"]
    assert "reads the columns 'from', 'to'" in run("predict model a.csv", 1).err
    assert "reads the columns 'from', 'to'" in run("predict model -", 1, b"paris rome\n").err


def test_other_columns_are_named_and_never_read_in_silence(run):
    rows = [(text.split()[0], text, label, label.upper()) for text, label in PAIRS]
    write("b.csv", rows, ("subject", "body", "label", "shouted"))
    assert "to read 'subject' too, pass --columns 1,2" in run("train b.csv --out model").err
    write("c.csv", PAIRS, ("comment", "topic"))
    said = run("evaluate model c.csv -q").err
    assert "text from 'body', and here it is read from 'comment'" in said
    assert "label from 'label', and here it is read from 'topic'" in said
    assert run("evaluate model c.csv -q --text comment --label topic").err == ""


def test_a_flag_given_twice(run):
    write("b.csv", [("buy now", 1, 0), ("you fool", 0, 1)] * 10, ("text", "spam", "rude"))
    twice = (
        "--label spam --label rude --seed 1 --seed 2 --class-weight spam=2 --class-weight rude=3"
    )
    output = run(f"train b.csv --out model {twice} -q")
    assert output.err == "warning: --seed is given twice; the last counts, and not 1\n"
    model = TextModel.load("model")
    assert model.classes == ["rude", "spam"]
    assert model.training["class_weight"] == {"spam": 2, "rude": 3}


def test_true_in_a_test_file_is_the_class_1_and_shares_are_no_classes(run):
    write("b.csv", [("win a prize", 1), ("see you at noon", 0)] * 10)
    write("c.csv", [("a prize", True), ("at noon", False)])
    assert json.loads(run("train b.csv --out model --test c.csv --json").out)["accuracy"] == 1
    write("b.csv", [(text, i % 7 / 6) for i, (text, _) in enumerate(PAIRS)])
    assert "look like measurements" in run("train b.csv --out model").err


def test_sets_of_labels_are_told_apart_whatever_their_names(run):
    sets = {"opera tonight": ["arts,culture"], "museum visit": ["arts", "culture"]}
    files.write(Path("b.jsonl"), files.json_lines(list(sets.items()) * 10))
    run("train b.jsonl --out model --class-weight arts,culture=2")
    assert [json.loads(row[0]) for row in table(run("predict model b.jsonl"))[1:3]] == [
        *sets.values()
    ]
    files.write(Path("b.jsonl"), files.json_lines([("cold soup", ["-1", "x"]), ("tea", [])] * 10))
    run("train b.jsonl --out model")
    assert table(run("predict model b.jsonl"))[1][0] == "'-1,x"


class Lines(io.StringIO):
    """Standard output, whose lines can be awaited once they are flushed."""

    def __init__(self):
        super().__init__()
        self.flushed = queue.Queue()

    def flush(self):
        for row in csv.reader(self.getvalue().splitlines()):
            self.flushed.put(row[0])
        self.seek(0)
        self.truncate()


@pytest.fixture
def piped(run, monkeypatch):
    """``predict`` at the end of a pipe: the pipe, its output's first cells, and its status."""
    monkeypatch.setattr(_pipe, "_PATIENCE", 0.01)
    reading, writing = os.pipe()
    with os.fdopen(reading) as stdin, os.fdopen(writing, "wb", buffering=0) as pipe:
        monkeypatch.setattr(sys, "stdin", stdin)
        output = Lines()

        def predict():
            monkeypatch.setattr(sys, "stdout", output)
            output.flushed.put(main(["predict", "model", "-", "-q"]))

        yield pipe, threading.Thread(target=predict), lambda: output.flushed.get(timeout=60)


@pytest.mark.parametrize(
    ("head", "line"),
    [("", "{}\n"), ("id,text\n", '7,"{}"\n'), ("text\n", "{}\n"), ("", '{{"text": "{}"}}\n')],
)
def test_each_line_of_a_pipe_is_answered_before_the_next_is_written(piped, head, line):
    pipe, command, answer = piped
    command.start()
    pipe.write(f"{head}{line.format('onion soup for two')}".encode())
    assert (answer(), answer()) == ("label", "food")
    for text, label in [("a hotel café", "travel"), ("goal", "sport")]:
        pipe.write(line.format(text).encode())
        assert answer() == label
    pipe.close()
    assert answer() == 0


def test_a_json_array_that_comes_slowly_is_not_taken_for_lines(piped):
    pipe, command, answer = piped
    command.start()
    for part in (b"[\n", b'{"text": "soup"},\n', b'{"text": "goal"}]\n'):
        pipe.write(part)
        command.join(0.1)
    pipe.close()
    assert [answer() for _ in range(4)] == ["label", "food", "sport", 0]
