"""Check the promises and run the survey on your device. Paste the output into a bug report."""

import argparse
import warnings
from collections.abc import Callable, Iterator

import torch

from testkit.contract import CASES, check_gradients, check_values
from torch_isvd import ConvergenceWarning, isvd

from .measure import machine, print_table
from .survey import survey

# Options and shapes that lead down each route.
WAYS = {
    "default": ({}, (70, 90)),
    "sketched": ({"sketches": 2}, (190, 170)),
    "fixed work, small": ({"refine": 12}, (70, 90)),
    "fixed work, large": ({"refine": 6}, (190, 170)),
}


def contract(device: str) -> Iterator[list[object]]:
    """A row for each way and dtype, which names the hard matrices that failed."""

    def on_device(A: torch.Tensor, rank: int, **options: object) -> list[torch.Tensor]:
        return [factor.cpu() for factor in isvd(A.to(device), rank, **options)]

    dtypes = [torch.float32, torch.complex64] + [torch.float64] * (device != "mps")
    for way, (options, shape) in WAYS.items():
        checks = [check_values] if "refine" in options else [check_values, check_gradients]
        for dtype in dtypes:
            failures = [
                f"{check.__name__}({case}): {problem}"
                for case in CASES
                for check in checks
                if (problem := _problem(check, case, on_device, dtype, shape, **options))
            ]
            yield [way, dtype, len(CASES) * len(checks), "; ".join(failures) or "none"]


def _problem(check: Callable, *arguments: object, **options: object) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            check(*arguments, **options)
    except Exception as error:  # Whatever goes wrong belongs in the report.
        return f"{type(error).__name__} {str(error).partition(chr(10))[0][:100]}"
    return ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    found = torch.accelerator.current_accelerator(check_available=True)
    parser.add_argument("--device", default="cpu" if found is None else found.type)
    parser.add_argument("--count", type=int, default=60, help="workloads in the survey")
    given = parser.parse_args()
    is_cuda = given.device.startswith("cuda")
    print(machine(), torch.cuda.get_device_name(given.device) if is_cuda else given.device)
    print_table(["Way", "dtype", "Checks", "Failures"], contract(given.device))
    survey("forward", 300, given.count, given.device, verbose=True)
