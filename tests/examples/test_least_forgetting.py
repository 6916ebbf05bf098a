import least_forgetting
import pytest

from tests.examples.tiny_bert import save_tiny_bert
from tests.integrations.conftest import _isolated  # noqa: F401


def test_a_budgets_run_ends_at_it_and_between_the_weights(tmp_path, monkeypatch):
    save_tiny_bert("tiny", layers=2)
    texts = ["good film", "bad film", "good good book", "bad book"] * 8
    monkeypatch.setattr(least_forgetting, "load_sentences", lambda _: (texts, [1.0, 0.0] * 16))
    options = "--model tiny --lr 0.003 --weights 0.1 100 --budgets 0.2 --out ."
    grid, budgets = least_forgetting.main(options.split())
    loss, drift = budgets[0.2]
    assert loss == pytest.approx(0.2, rel=0.15)
    assert grid[100][1] < drift < grid[0.1][1]
    assert (tmp_path / "least_forgetting.png").stat().st_size > 5000
