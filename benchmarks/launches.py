"""How many ops the accelerator plan launches, and how often it waits for the device."""

from testkit.recorder import counts

from .measure import print_table
from .workloads import synthetic

if __name__ == "__main__":
    A = synthetic(1, 2048, 2048)[0][0]
    single, half = counts(A, 64), counts(A.bfloat16(), 64)
    rows = (
        [part, *(f"{x[part].ops} / {x[part].waits}" for x in (single, half))] for part in single
    )
    print_table(["Ops / waits", "float32", "bfloat16"], rows)
