from itertools import pairwise

import poisson_inverse


def test_burg_descends_at_every_step_and_stays_positive(tmp_path):
    results = poisson_inverse.main(["--size", "32", "--steps", "600", "--out", str(tmp_path)])
    burg = results["Burg, lr = 1/mean(b)"]
    assert all(later < earlier for earlier, later in pairwise(burg["gaps"]))
    assert 0 < burg["gaps"][-1] < 0.02 * burg["gaps"][0]
    assert burg["x"].min() > 0
    assert burg["error"] < 0.2
    assert max(results["projected, lr = 1000"]["gaps"]) > burg["gaps"][0]
    assert (tmp_path / "poisson_inverse.png").exists()
