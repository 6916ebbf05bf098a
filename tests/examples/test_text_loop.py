import re

import pytest
import text_loop
import torch
from torch.utils.data import DataLoader

import torch_bilevel as tb
from tests.integrations.plain import read_events


def test_it_learns_a_sparse_model_and_logs_both_levels(tmp_path, capsys):
    text_loop.main(["--rows", "1280", "--epochs", "3", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    last = re.search(r"epoch 3: test accuracy (\S+), (\S+) of (\S+) words", printed)
    accuracy, kept, words = (float(each.replace(",", "")) for each in last.groups())
    assert accuracy > 0.72
    assert 0 < kept < words / 10
    assert {"bad", "worst"} & set(re.search("most negative: (.*)", printed)[1].split())

    curves = read_events(tmp_path)
    assert curves["test/accuracy"][-1] == (60, pytest.approx(accuracy, abs=1e-3))
    assert curves["weights/nonzero"][-1] == (60, kept + 1)
    assert curves["inner/loss"][-1][1] < curves["inner/loss"][0][1]
    assert [step for step, value in curves["outer/value"] if value > 0] == [*range(10, 61, 10)]


def test_the_outer_closure_is_applied():
    model = tb.SparseLinear(1, 1, bias=False)
    torch.nn.init.constant_(model.weight, 2.0)  # past the margin, so the hinge has no gradient
    opt = tb.IRDA(model.parameters(), lr=1.0, mirror=tb.Euclidean(), outer_weight=1.0)
    loader = DataLoader(tb.SparseDataset([[1.0]], [1.0]), collate_fn=tb.sparse_collate)
    text_loop.train_epoch(model, opt, loader)
    assert model.weight.item() == pytest.approx(1.8)


def test_bad_sizes_are_refused(capsys):
    with pytest.raises(SystemExit):
        text_loop.main(["--rows", "30000"])
    assert "--rows must be" in capsys.readouterr().err
