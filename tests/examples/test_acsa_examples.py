import accelerated_selection
import certified_learning
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def test_accelerated_selection_beats_the_smallest_settings_of_table_2():
    gain, share = accelerated_selection.main(["--sizes", "20"])
    assert gain >= 50
    assert share <= 1


def test_each_certificate_brackets_the_peers_optimum(tmp_path):
    results = certified_learning.main(["--tolerance", "2e-3", "--out", str(tmp_path)])
    assert len(results) == 5
    for name, (bounds, ours, peers) in results.items():
        assert bounds.lower <= peers + 1e-7 <= bounds.upper + 2e-7
        assert abs(ours - peers) <= 2e-3
        gaps = EventAccumulator(str(tmp_path / name)).Reload().Scalars("certificate/gap")
        assert gaps[-1].value < gaps[0].value
