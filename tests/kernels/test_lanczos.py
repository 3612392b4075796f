"""The kernels that start block Lanczos and take its steps, against what defines them."""

import functools

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from testkit.matrices import randn, widened
from torch_isvd import KolmogorovNagumo
from torch_isvd._kernels.lanczos_calls import Entries, average_pair, lanczos_run, lanczos_step

from .helpers import WITH_EACH_INSTRUCTION_SET

pytestmark = WITH_EACH_INSTRUCTION_SET
BATCHES = st.integers(1, 3)
DTYPES = st.sampled_from([torch.float32, torch.float64, torch.complex64, torch.complex128])


def orthonormal(block):
    return torch.linalg.qr(block.mH).Q.mH.contiguous().resolve_conj()


@given(BATCHES, st.integers(1, 18), st.integers(1, 4), st.integers(0, 300), st.data())
def test_lanczos_step(batch, width, blocks, spare, data):
    dtype = data.draw(DTYPES)
    size, length = blocks * width, (blocks + 1) * width + spare
    first = width * data.draw(st.integers(0, blocks - 1))
    basis = torch.linalg.qr(randn(batch, length, size, dtype=dtype)).Q.mH.contiguous()
    basis, product = basis.resolve_conj(), randn(batch, width, length, dtype=dtype, seed=1)
    product[0, 0] *= data.draw(st.sampled_from([1, 0]))
    room = torch.full((batch, size + 2, size + 3), 7, dtype=dtype)
    remainder, block = lanczos_step(product, basis, room[:, :size, :size], first, 0.5)
    weights, start, expected = product @ basis.mH, size - width, torch.full_like(room, 7)
    weights[..., :first] = 0
    expected[:, start:size, :size], expected[:, :start, start:size] = weights, weights.mH[:, :start]
    close = functools.partial(torch.allclose, rtol=0, atol=300 * torch.finfo(dtype).eps)
    assert close(room, expected)
    assert close(remainder, product - weights @ basis)
    whole = torch.cat([basis, block], 1)
    assert close(whole @ whole.mH, torch.eye(size + width, dtype=dtype))
    assert close(remainder @ whole.mH @ whole / length**0.5, remainder / length**0.5)


def test_lanczos_step_gives_up_on_a_row_that_lies_inside_the_basis():
    """A zero row is always replaced by the same one, so the second time that is known already."""
    basis, zero = torch.eye(1, 60)[None], torch.zeros(1, 1, 60)
    basis = torch.cat([basis, lanczos_step(zero, basis, torch.empty(1, 1, 1), 0, 0.5)[1]], 1)
    assert lanczos_step(zero, basis, torch.empty(1, 2, 2), 0, 0.5)[1] is None


@settings(max_examples=20)
@given(BATCHES, st.integers(1, 18), st.integers(0, 200), DTYPES)
def test_average_pair_spans_one_step_of_the_fixed_point(batch, width, spare, dtype):
    sketches = randn(batch, 2 * width, 2 * width + spare, dtype=dtype)
    sketches[:, width:] += sketches[:, :width]  # Angles near 45 degrees make the longest step.
    basis, score = average_pair(sketches)
    halves = widened(sketches).unflatten(1, (2, width))
    bases = orthonormal(halves)
    exact = KolmogorovNagumo(tol=0, max_steps=1).average(bases, bases[:, 0])[0]
    assert (basis.mH @ basis - exact.mH @ exact).abs().max() < 100 * torch.finfo(dtype).eps
    lengths = torch.linalg.qr(halves.mH).R[..., -1, -1].abs()
    torch.testing.assert_close(score.double(), lengths.amax(1), rtol=1e-4, atol=0)


@settings(max_examples=20)
@given(BATCHES, st.integers(1, 12), st.integers(1, 4), st.booleans(), st.booleans(), st.data())
def test_lanczos_run(batch, width, steps, by_columns, keeps_images, data):
    stored = data.draw(DTYPES | st.just(torch.bfloat16))
    dtype, size = torch.promote_types(stored, torch.float32), (steps + 1) * width
    rows, columns = (size + width + data.draw(st.integers(0, 200)) for _ in "mn")
    A = randn(batch, columns, rows, dtype=dtype).to(stored).mH
    A = A if by_columns else A.resolve_conj().contiguous()
    scale = torch.linalg.matrix_norm(A.to(dtype), 2, keepdim=True)
    block = orthonormal(randn(batch, width, rows, dtype=dtype, seed=1))
    basis, core, images = (block.new_empty(batch, size + 1, n) for n in (rows, size + 2, columns))
    first = block.clone()
    for count, stop in ((1, width), (steps, size)):  # The second call goes on from the first.
        state = basis[:, :stop], core[:, :stop, :stop], images[:, :stop] if keeps_images else None
        remainder, block = lanczos_run(block, Entries(A), scale, state, count, 0.5)
    (basis, core, images), A = state, A.to(dtype) / scale
    close = functools.partial(torch.allclose, rtol=0, atol=100 * torch.finfo(dtype).eps)
    whole, outside = torch.cat([basis, block], 1), basis @ A @ A.mH - core @ basis
    assert torch.equal(basis[:, :width], first)
    assert close(whole @ whole.mH, torch.eye(size + width, dtype=dtype))
    assert close(outside, torch.nn.functional.pad(remainder, (0, 0, size - width, 0)))
    assert images is None or close(images, basis @ A)


def test_lanczos_run_gives_up_where_a_step_does():
    state = torch.empty(1, 4, 60), torch.empty(1, 4, 4), None
    A, scale = Entries(torch.zeros(1, 60, 70)), torch.ones(1, 1, 1)
    assert lanczos_run(torch.eye(1, 60)[None], A, scale, state, 4, 0.5) is None
