import simplex


def test_entropy_beats_euclidean_at_both_levels(tmp_path):
    best = simplex.main(
        ["--assets", "200", "--held", "2", "--steps", "200", "--out", str(tmp_path)]
    )
    (_, error, fee), (_, rival_error, rival_fee) = best["Entropy"][-1], best["Euclidean"][-1]
    assert error < rival_error / 3
    assert fee < min(0.15, rival_fee)
    assert (tmp_path / "simplex.png").stat().st_size
