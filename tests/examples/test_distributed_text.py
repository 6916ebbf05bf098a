import os
import socket
import subprocess
import sys
from pathlib import Path


def test_two_ranks_learn_what_neither_shard_holds_alone(tmp_path):
    def write(name, *topics):
        rows = [f"report {i} on {word},{label}" for word, label, n in topics for i in range(n)]
        (tmp_path / name).write_text("\n".join(["text,label", *rows]))
        return name

    shards = [
        write("0.csv", ("goals", "sport", 60), ("shares", "money", 60)),
        write("1.csv", ("goals", "sport", 40), ("rain", "weather", 50)),
    ]
    test = write("test.csv", ("goals", "sport", 5), ("shares", "money", 5), ("rain", "weather", 5))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    script = Path(__file__).parents[2] / "examples" / "distributed_text.py"
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, script, *shards, "--test", test],
        cwd=tmp_path,
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert "accuracy 1.0000" in done.stdout
