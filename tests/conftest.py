import os

# Some tests start more threads than there are cores, and those must not spin. OpenMP reads this
# when PyTorch is imported.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import pytest
import torch
from hypothesis import settings

pytest.register_assert_rewrite("testkit")
settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None)
settings.register_profile("brief", settings.get_profile("seeded"), max_examples=12)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=100)
settings.load_profile("seeded")

# The plans follow the number of threads, so that must not follow the machine.
torch.set_num_threads(1 if "PYTEST_XDIST_WORKER" in os.environ else 2)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
