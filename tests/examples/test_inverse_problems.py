import math

import inverse_problems
import pytest
import torch
from _inverse_problems import OUTER, PROBLEMS, SIZES, STARTS, TABLE_2


@pytest.mark.parametrize(
    ("name", "values"),
    [("foxgood", (58.333, 583.333)), ("baart", (11.676, 36.075)), ("phillips", (19.570, 57.022))],
)
def test_outer_optimum(name, values):
    for n, value in zip((100, 1000), values, strict=True):
        problem = PROBLEMS[name](n)
        assert problem.A.dtype == torch.float64
        assert float(OUTER(problem.x_true)) == pytest.approx(value, abs=6e-4)


def test_right_hand_sides_are_those_of_the_integral_equations():
    n = 200
    u = (torch.arange(n, dtype=torch.float64) + 0.5) / n
    s, t = u * math.pi / 2, (12 * u - 6).abs()
    angle = math.pi * t / 3
    expected = {
        "foxgood": ((1 + u**2) ** 1.5 - u**3) / 3,
        "baart": 2 * s.sinh() / s * math.sqrt(math.pi / 2 / n),
        "phillips": ((6 - t) * (1 + angle.cos() / 2) + 4.5 / math.pi * angle.sin())
        * (12 / n) ** 0.5,
    }
    for name, b in expected.items():
        assert (PROBLEMS[name](n).b - b).norm() < 3e-4 * b.norm()


def test_table_covers_every_setting():
    assert set(TABLE_2) == {(p, start, n) for p in PROBLEMS for start in STARTS for n in SIZES}
    assert TABLE_2["foxgood", 0, 1000] == (8.3e-4, 3.47)


def test_example_closes_both_gaps_faster_than_the_rate(tmp_path, capsys):
    curves = inverse_problems.main(["--sizes", "20", "--steps", "2000", "--out", str(tmp_path)])
    assert set(curves) == {key for key in TABLE_2 if key[2] == 20}
    for (name, _, n), curve in curves.items():
        assert curve.inner[-1] < 2e-3
        assert curve.outer[-1] < 0.03 * OUTER(PROBLEMS[name](n).x_true)
        assert curve.slope() < -0.4
    assert "| Foxgood | 20 | -10 |" in capsys.readouterr().out
    assert (tmp_path / "gaps.png").stat().st_size
