"""The kernels in threads, in forked workers, and when they are missing."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader

from testkit.contract import check_factors
from testkit.matrices import decaying, power_law
from torch_isvd import isvd, isvdvals
from torch_isvd._kernels import cuts, library

A = decaying(16, 60, 70, dtype=torch.float32)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_concurrent_calls_agree(two_threads):
    with ThreadPoolExecutor(4) as pool:
        for S in pool.map(lambda _: isvdvals(A, 4), range(16)):
            torch.testing.assert_close(S, power_law(4).float().expand(16, -1))


def test_data_loader_workers_after_the_parent_has_used_its_threads(two_threads):
    expected = isvdvals(A, 4)
    loader = DataLoader([A] * 2, None, num_workers=2, collate_fn=_values, timeout=60)
    torch.testing.assert_close(list(loader), [expected] * 2)


def _values(batch):
    return isvdvals(batch, 4)


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts Linux's threads")
def test_no_thread_is_started_beside_pytorchs(two_threads):
    torch.ones(10**6).exp()
    before = len(os.listdir("/proc/self/task"))
    isvd(A, 4)
    assert len(os.listdir("/proc/self/task")) <= before
    assert cuts.threads_for(10**9) == 2


def test_everything_works_without_the_library(monkeypatch):
    monkeypatch.setattr(library, "load", lambda: None)
    check_factors(A, 4, *isvd(A, 4))
    assert "not built" in library.describe()
