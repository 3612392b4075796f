"""Fixed work for a compiler: the ordinary stages, traced down to their primitives.

The graph then does no planning and no checking when it runs, and its small steps are fused.
"""

import torch
from torch import Tensor

from .._planning.options import Options, Request
from .._solvers.batches import decompose_dense, is_one_chunk, warm_start
from .._solvers.outcome import Outcome
from .._support.registration import ThreadFlag, tracing
from .._support.torch_private import is_transforming

_MOST_STEPS = 12  # Each is unrolled, and adds about a second of compiling.
_MOST_ENTRIES = 2**21  # Of one matrix. On a larger one, the small steps are too few to matter.

ALLOWED = ThreadFlag()
"""On around a call that `torch.compile` makes. An exported graph keeps the one op."""


def pays(A: Tensor, options: Options, request: Request) -> bool:
    if not ALLOWED.is_on or torch.compiler.is_exporting():
        return False
    if is_transforming() or any(isinstance(x, torch.SymInt) for x in (*A.shape, *options)):
        return False
    # Other options add loops that read values, or many more steps. So does a verdict.
    is_usual = options._replace(oversample=None, refine=None).is_automatic
    return (
        is_usual
        and (options.tol, options.max_memory, request.info) == (None, None, False)
        and 0 < (options.refine or 0) <= _MOST_STEPS
        and A.shape[-2] * A.shape[-1] <= _MOST_ENTRIES
        and A.numel() * options.rank > 0
        and not (A.is_complex() or A.is_meta)  # Inductor generates no complex code.
        and is_one_chunk(A, options, request)
    )


def decompose(
    A: Tensor, U: Tensor | None, Vh: Tensor | None, options: Options, request: Request
) -> Outcome:
    with tracing(), torch.no_grad(), torch.autocast(A.device.type, enabled=False):
        outcome = decompose_dense(A.detach(), options, request, warm_start(U, Vh))
        outcome = outcome._replace(finite=None, converged=None, refinement_steps=None)
        return outcome.map(torch.clone)  # No result may be a view.
