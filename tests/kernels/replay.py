"""A pytest plugin that sends every job to the program in REPLAY_COMMAND, built from replay.c.

So the usual tests can check a build for another processor, which runs under an emulator.
"""

import ctypes
import os
import shlex
import struct
import subprocess
from unittest import mock

import pytest

from testkit.routes import programs_step_by_step
from torch_isvd._kernels import launching


@pytest.fixture(autouse=True, scope="session")
def _replay_jobs():
    replayed = 0

    def start(job, operands):
        nonlocal replayed
        replayed += 1
        storages = (x.untyped_storage() for x in operands if x is not None)
        pieces = {(x.data_ptr(), x.nbytes()) for x in storages}
        memory = [(ctypes.c_char * size).from_address(address) for address, size in pieces]
        origins = [struct.pack("2Q", *piece) for piece in pieces]
        program.stdin.writelines([struct.pack("q", len(pieces)), job, *origins])
        program.stdin.writelines(memory)
        program.stdin.flush()
        status = program.stdout.read(1)
        assert status, "the program has ended"
        for piece in memory:
            assert program.stdout.readinto(piece) == len(piece)
        return status == b"\0"

    command = shlex.split(os.environ["REPLAY_COMMAND"])
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program,
        mock.patch.object(launching, "start", start),
        programs_step_by_step(),
    ):
        yield
    assert replayed, "no job was replayed"
