"""DTensors and DistributedDataParallel on gloo processes."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sampling import sampled

ROOT = Path(__file__).parents[2]


def torchrun(processes, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    command = [*launcher, "--master-addr=127.0.0.1", f"--master-port={port}", *arguments]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = {
        **os.environ,
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": loopback,
        "PYTHONPATH": str(ROOT),
    }
    result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr[:6000]
    return result.stdout


@pytest.mark.parametrize("processes", sampled([(2,), (3,), (4,)], every=3))
def test_sharded_replicated_and_data_parallel(processes):
    torchrun(processes, "-m", "tests.op.distributed_worker")


def test_example_in_the_docs(tmp_path):
    page = (ROOT / "docs" / "distributed.md").read_text(encoding="utf-8")
    (tmp_path / "example.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    assert torchrun(2, tmp_path / "example.py").count("torch.Size([500, 8])") == 2
