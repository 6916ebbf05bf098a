from concurrent.futures import ThreadPoolExecutor

import pytest
import sparse_fine_tuning
import sparse_swap
import torch
import transformers
from sklearn.datasets import load_digits

import torch_bilevel as tb
from tests.examples.tiny_bert import WORDS, save_tiny_bert
from tests.integrations.conftest import _isolated  # noqa: F401
from tests.integrations.plain import read_events


def test_the_swap_and_its_baseline_meet_the_share_and_classify(tmp_path, monkeypatch):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    rows = images.float() / 8 - 1
    splits = [(rows[part], labels[part]) for part in (slice(0, None, 2), slice(1, None, 2))]
    monkeypatch.setattr(sparse_swap, "load_data", lambda _: splits)
    results = sparse_swap.main(["--sparsity", "0.8", "--steps", "100", "--out", str(tmp_path)])
    for ((accuracy, zeros),) in results.values():
        assert accuracy > 0.8
        assert zeros == pytest.approx(0.8, abs=1e-3)
    assert (tmp_path / "sparse_swap.png").stat().st_size > 5000


def test_fine_tuning_ships_a_smaller_encoder_and_logs_its_layers(tmp_path, monkeypatch):
    # A new process would spend ten seconds on its imports.
    monkeypatch.setattr(sparse_fine_tuning, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor())
    save_tiny_bert("tiny", layers=1)
    lines = [f"{verdict} {thing},{verdict}\n" for verdict in WORDS[5:7] for thing in WORDS[7:]]
    (tmp_path / "rows.csv").write_text("text,label\n" + "".join(lines * 4))
    files = [str(tmp_path / "rows.csv")] * 2
    options = ["--model", "tiny", "--steps", "60", "--lr", "0.01", "--out", "out"]
    result = sparse_fine_tuning.main([*files, *options, "--flops", "0.6"])
    assert result["accuracy"] == result["shipped accuracy"] == 1
    config = transformers.AutoConfig.from_pretrained("out")
    usual = transformers.AutoModelForSequenceClassification.from_config(config)
    assert usual.num_parameters() > tb.nn.load(usual, "out/smaller.safetensors").num_parameters()
    events = read_events("out/logs")
    assert 0.45 < events["sparsity/flops_left"][-1][1] <= 0.6
    assert "sparsity/flips" in events
    assert "sparsity/layers/bert.encoder.layer.0.intermediate.dense.weight" in events
