import pytest
import two_stage


def test_selection_is_feasible_and_within_one_percent_of_cvxpy(tmp_path):
    found = two_stage.main(
        ["--scenarios", "4", "--batch", "3", "--steps", "5000", "--out", str(tmp_path)]
    )
    assert found["cost"] == pytest.approx(found["optimum"], rel=0.01)
    assert found["replanned"] == pytest.approx(found["optimum"], rel=0.01)
    assert found["violation"] < 1e-3
    assert (tmp_path / "levels.png").stat().st_size
