import argparse
import copy

import prune_resnet
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits
from torch.optim.swa_utils import update_bn
from torch.utils.data import DataLoader


def test_it_removes_whole_filters_and_still_classifies(tmp_path, capsys):
    results = prune_resnet.main(["--epochs", "8", "--width", "8", "--out", str(tmp_path)])
    assert results["Adam"].removed[-1] == 0
    assert all(result.accuracies[-1] > 0.9 for result in results.values())
    pruned = results["IRDA"]
    filters = [each for p in pruned.model.parameters() if p.ndim == 4 for each in p]
    removed = sum(not each.any() for each in filters)
    assert removed == pruned.removed[-1] > len(filters) / 10
    assert f"| {removed} of {len(filters)} |" in capsys.readouterr().out
    assert (tmp_path / "pruning.png").stat().st_size > 5000


def test_the_averaged_model_has_its_own_batch_norm_statistics():
    data = prune_resnet.load_data(None)
    args = argparse.Namespace(seed=0, width=4, epochs=1)
    model = prune_resnet.fit("IRSMD", {"lr": 1.0}, data, args).model
    refreshed = copy.deepcopy(model)
    update_bn(DataLoader(data.train, 64), refreshed)
    torch.testing.assert_close(model[1].running_mean, refreshed[1].running_mean, rtol=0, atol=2e-3)


def test_the_splits_share_no_image():
    rows = [index for split in prune_resnet.load_data(None) for index in split.indices]
    assert sorted(rows) == list(range(1797))


def test_the_search_takes_the_sparsest_good_run_and_never_sees_the_test_rows(monkeypatch):
    runs = {1: (0.99, 10), 2: (0.985, 50), 3: (0.9, 200)}
    real_fit = prune_resnet.fit

    def fit(name, settings, data, args):
        result = real_fit("Adam", {"lr": 0.01}, data, args)
        accuracy, removed = runs[settings["lr"]]
        return result._replace(settings=settings, accuracies=[accuracy], removed=[removed])

    monkeypatch.setattr(prune_resnet, "fit", fit)
    monkeypatch.setitem(prune_resnet.GRIDS, "IRDA", {"lr": list(runs)})
    data = prune_resnet.load_data(None)._replace(test=None)
    args = argparse.Namespace(seed=0, width=1, epochs=1)
    assert prune_resnet.search("IRDA", data, args).settings == {"lr": 2}


def test_the_mnist_flag_on_a_stand_in(tmp_path, monkeypatch):
    digits, requests = load_digits(), []

    def stand_in(root, train, transform, download):
        requests.append((root, train, download))
        rows = range(100) if train else range(100, 120)
        images = (Image.fromarray((15 * digits.images[i]).astype("uint8")) for i in rows)
        pairs = zip(images, rows, strict=True)
        return [(transform(image.resize((28, 28))), int(digits.target[i])) for image, i in pairs]

    monkeypatch.setattr(prune_resnet.datasets, "MNIST", stand_in)
    sizes = ["--epochs", "1", "--width", "2"]
    results = prune_resnet.main(["--mnist", "here", "--search", *sizes, "--out", str(tmp_path)])
    assert [(str(root), *rest) for root, *rest in requests] == [
        ("here", True, True),
        ("here", False, True),
    ]
    for name, result in results.items():
        assert all(v in prune_resnet.GRIDS[name][key] for key, v in result.settings.items())
    splits = prune_resnet.load_data(tmp_path)
    assert [len(split) for split in splits] == [90, 10, 20]
    assert splits.train[0][0].shape == (1, 28, 28)


def test_bad_sizes_are_refused(capsys):
    with pytest.raises(SystemExit):
        prune_resnet.main(["--epochs", "0"])
    assert "must be positive" in capsys.readouterr().err
