"""Simulates a call on 1 to 128 threads: its total work, its longest chain and its peak memory.

Each call is cut as it would be for that many threads, and every share of every job is then timed
by itself on one core. The total work is the sum of those times. The longest chain gives each share
to the first thread that is free, and adds up when each job would end. Both include the time outside
the kernels, which counts as serial even where PyTorch would use its threads.

A reduction by a team is run on one thread, and its chain is taken as an equal share of that time
plus `BARRIER_SECONDS` for each barrier. Contention for memory and caches is not simulated.
Memory is measured, as the growth of a new process with that many real threads (Linux only).
"""

import argparse
import ctypes
import functools
import heapq
import math
import multiprocessing
import struct
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

from torch_isvd import isvd
from torch_isvd._kernels import launching, library
from torch_isvd._kernels.library import Kernel

from .kinds import GROUPS, HALF
from .measure import machine, print_table, seconds
from .workloads import SHAPES, workload

# Beside the six rows, one input of each kind in kinds.py that is a dense tensor.
KINDS = {
    "one": GROUPS["one"][2],
    "complex": GROUPS["complex"][0],
    "complex batch": GROUPS["complex"][1],
    "steep": GROUPS["steep"][1],
    "full rank": GROUPS["steep"][3],
    "3 × 3": GROUPS["tiny"][0],
    "half": HALF,
    "high rank": GROUPS["large"][0],
}
THREADS = (1, 2, 4, 8, 16, 32, 64, 128)
BARRIER_SECONDS = 2e-6  # An assumption, for threads that spin on one socket.
_HEADER = struct.Struct("7q")  # Of `Job` in c/job.h, and of `Program` in c/program.c.
_MEMBERS = struct.Struct("7q12qd")  # The same, with `ReduceArguments`.
_WORK = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p
)  # It takes a `Queue` of c/run.c, whose job comes first.


class Simulation:
    """Stands in for `launching.start`, and adds up the seconds that threads would save."""

    def __init__(self) -> None:
        self.saved, self.compiled = 0.0, library.load().compiled
        self.compiled.isvd_share.restype = ctypes.c_int64
        self.compiled.isvd_share.argtypes = [ctypes.c_char_p]
        self.compiled.isvd_run_tasks.argtypes = [ctypes.c_char_p, *[ctypes.c_int64] * 3]

    def start(self, packed: bytes, operands: list[Tensor]) -> bool:
        kernel, _, _, workers, batch, parts, _ = _HEADER.unpack_from(packed)
        if kernel == Kernel.LANCZOS_RUN and workers == 1:
            return self._start_with_inner_jobs(packed)
        tasks, status = batch * parts, 0
        share, ends = self.compiled.isvd_share(packed), [0.0] * workers
        for begin in range(0, tasks, share):
            end, started = min(begin + share, tasks), time.perf_counter()
            status |= self.compiled.isvd_run_tasks(packed, 1, begin, end)
            heapq.heapreplace(ends, ends[0] + time.perf_counter() - started)
        chain = max(ends)
        if kernel == Kernel.TRIDIAGONALIZE and (members := _MEMBERS.unpack_from(packed)[-1]) > 1:
            chain = chain / members + 2 * batch * operands[0].shape[1] * BARRIER_SECONDS
        self.saved += sum(ends) - chain
        return status == 0

    def _start_with_inner_jobs(self, packed: bytes) -> bool:
        """Stands in for OpenMP while a kernel starts jobs of its own, whose tasks are alike."""

        @ctypes.CFUNCTYPE(None, _WORK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
        def parallel(work, queue, *_):
            job = ctypes.string_at(ctypes.c_void_p.from_address(queue).value, _HEADER.size)
            _, _, _, workers, batch, parts, _ = _HEADER.unpack(job)
            longest = math.ceil(batch * parts / workers) / (batch * parts)
            self.saved += seconds(functools.partial(work, queue)) * (1 - longest)

        self.compiled.isvd_configure(
            (ctypes.c_void_p * 4)(ctypes.cast(parallel, ctypes.c_void_p)), 64
        )
        status = self.compiled.isvd_run(packed)
        self.compiled.isvd_configure(None, 64)
        return status == 0

    def run_program(self, packed: bytes, pointers: bytes) -> int:
        """Its shares are alike, so it is timed whole, on one thread."""
        _, _, batch, _, workers, share, _ = _HEADER.unpack_from(packed)
        started = time.perf_counter()
        status = self.compiled.isvd_run_program(packed, pointers)
        longest = min(1, math.ceil(batch / share / workers) * share / batch)
        self.saved += (time.perf_counter() - started) * (1 - longest)
        return status


def work_and_chain(A: Tensor, rank: int, threads: int, rounds: int) -> tuple[float, float]:
    """In seconds, each the best of several rounds."""
    torch.set_num_threads(1)
    library.load().compiled.isvd_configure(None, 64)  # Without OpenMP, a team has one member.
    works, chains = [], []
    for _ in range(rounds):
        simulation = Simulation()
        with (  # A Mock would be slow enough to show in the times.
            mock.patch.object(torch, "get_num_threads", functools.partial(int, threads)),
            mock.patch.object(launching, "start", simulation.start),
            mock.patch.object(library.load(), "run_program", simulation.run_program),
        ):
            works.append(seconds(functools.partial(isvd, A, rank)))
        chains.append(works[-1] - simulation.saved)
    return min(works), min(chains)


def extra_bytes(A: Tensor, rank: int, threads: int) -> int:
    """How far this process grows during the call."""

    def peak() -> int:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024

    torch.set_num_threads(threads)
    isvd(torch.eye(40), 2)  # This loads the code, which is no part of a call's memory.
    A = A.clone()  # The original is in shared memory, whose pages would count as they are read.
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = peak()
    isvd(A, rank)
    return peak() - before


def measure(A: Tensor, rank: int, threads: int, rounds: int) -> tuple[float, float, int]:
    """Runs in a new process, so that no plan and no freed memory is left from another count."""
    memory = extra_bytes(A, rank, threads)
    return *work_and_chain(A, rank, threads, rounds), memory


def rows(names: list[str], counts: list[int], rounds: int):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.kinds", "benchmarks.workloads"])
    for name in names:
        A, rank = (
            (KINDS[name].matrices(), KINDS[name].rank) if name in KINDS else workload(name)[::2]
        )
        first = None
        for threads in counts:
            with ProcessPoolExecutor(1, context) as pool:
                work, chain, memory = pool.submit(measure, A, rank, threads, rounds).result()
            first = first or (work, memory)
            allowed = 2 * first[1] + 1.5e6 * threads
            times = (f"{1e3 * work:.1f}", f"{work / first[0]:.2f}", f"{1e3 * chain:.1f}")
            yield name, threads, *times, f"{memory / 1e6:.0f}", f"{allowed / 1e6:.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=SHAPES | KINDS, default=[*SHAPES, *KINDS])
    parser.add_argument("--threads", nargs="+", type=int, default=THREADS)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if library.load() is None:
        parser.error(library.describe())
    print(f"A simulation on {machine()}")
    print_table(
        ("Input", "Threads", "Work, ms", "Growth", "Chain, ms", "Memory, MB", "Allowed, MB"),
        rows(options.rows, options.threads, options.rounds),
    )
