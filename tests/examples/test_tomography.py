import pytest
import tomography


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # so short a run need not converge
def test_total_variation_finds_the_image_that_the_least_norm_misses(tmp_path):
    errors = tomography.main(
        ["--size", "16", "--angles", "8", "--steps", "2000", "--out", str(tmp_path)]
    )
    assert errors["least total variation"] < 0.01
    assert errors["least norm"] > 0.05
    assert (tmp_path / "tomography.png").stat().st_size
