import adversarial_digits


def test_adversarial_training_lifts_robust_accuracy(tmp_path):
    results = adversarial_digits.main(["--epochs", "12", "--out", str(tmp_path)])
    plain, adversarial = results["plain"], results["adversarial"]
    assert min(plain["clean"], adversarial["clean"]) > 0.85
    assert adversarial["robust"] > plain["robust"] + 0.1
    assert (tmp_path / "adversarial_digits.png").exists()
