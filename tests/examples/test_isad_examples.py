import deblur
import sparse_embedding
import torch
from torchvision.transforms import v2


def test_many_samples_of_the_kernel_beat_one(tmp_path):
    scores = deblur.main(["--size", "48", "--steps", "20", "--out", str(tmp_path)])
    blurred, from_one, from_many = scores.values()
    assert from_many > max(blurred, from_one) + 1
    assert (tmp_path / "deblur.png").stat().st_size > 10_000


def test_the_convolution_is_torchvisions_blur():
    lens, image = v2.GaussianBlur(deblur.WIDTH, sigma=1.5), torch.rand(3, 20, 23)
    line = (-((torch.arange(deblur.WIDTH) - deblur.WIDTH // 2) ** 2) / (2 * 1.5**2)).softmax(0)
    torch.testing.assert_close(deblur.convolve(line.outer(line), image), lens(image))


def test_the_planted_components_are_found(tmp_path):
    errors, supports = sparse_embedding.main(["--steps", "100", "--out", str(tmp_path)])
    observed, from_one, from_many = errors.values()
    assert supports["found"] == supports["planted"]
    assert from_many < min(observed, from_one) / 2
    assert (tmp_path / "sparse_embedding.png").stat().st_size > 10_000
