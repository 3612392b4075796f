"""Each kernel against PyTorch in float64, on odd sizes, strides and scales."""

from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from testkit.matrices import randn
from testkit.routes import backend
from torch_isvd._derivative import tail
from torch_isvd._derivative.tail import SolveOptions, Tail
from torch_isvd._kernels import calls, library, small_calls
from torch_isvd._linalg import phases, shifted, small
from torch_isvd._linalg.products import project_out
from torch_isvd._solvers.sketched.extract import Triplets

from .helpers import WITH_EACH_INSTRUCTION_SET

pytestmark = WITH_EACH_INSTRUCTION_SET

SIZES = st.integers(1, 19) | st.integers(20, 70)
LONG = SIZES | st.sampled_from([257, 1025, 1300])
SIDES = SIZES | st.just(170)  # Long enough for the widest vectors.
DTYPES = st.sampled_from([torch.float32, torch.float64])
SCALES = st.sampled_from([1.0, 1.0, 1e-30, 1e30])
BATCHES = st.sampled_from([1, 2, 3, 11, 37])
LAYOUTS = st.sampled_from(
    [
        lambda x: x,
        lambda x: x.mT.contiguous().mT,
        lambda x: torch.stack([x, x], dim=-1)[..., 1],
        lambda x: x.permute(1, 2, 0).contiguous().permute(2, 0, 1),
    ]
)


def assert_near(found, exact, size, errors=30):
    assert (found.double() - exact).abs().max() <= errors * torch.finfo(found.dtype).eps * size


@given(BATCHES, SIZES, LONG, LONG, DTYPES, LAYOUTS, LAYOUTS, st.booleans())
def test_products(batch, width, rows, columns, dtype, layout, block_layout, shared):
    batch = 1 if batch * rows * columns > 10**5 else batch
    A = layout(randn(batch, rows, columns, dtype=dtype))
    block = block_layout(randn(1 if shared else batch, width, rows, dtype=dtype, seed=1))
    other, scale = randn(batch, width, columns, dtype=dtype, seed=2), A[:, :1, :1].abs() + 1
    once = block.double() @ A.double()
    assert_near(calls.multiply(block, A), once, rows**0.5, 100)
    assert_near(calls.subtract_product(other, block, A), other - once, rows**0.5, 100)
    twice = once @ A.double().mT / scale.double() ** 2
    assert_near(calls.multiply_twice(block, A, scale, other), twice, (rows + columns) * rows**0.5)
    assert_near(other, once / scale, rows**0.5, 100)
    assert_near(calls.gram(A), A.double() @ A.double().mT, columns)


@pytest.mark.parametrize("width", [1, 8, 9, 16])
@pytest.mark.parametrize("sides", [(192, 200), (201, 193), (257, 4097), (4099, 256)])
def test_narrow_products_with_large_matrices(sides, width):
    A, scale = randn(2, *sides, dtype=torch.float32), torch.full((2, 1, 1), 3.0)
    block, image = randn(2, width, sides[0], dtype=A.dtype, seed=1), torch.empty(2, width, sides[1])
    once = block.double() @ A.double() / 3
    for matrix in (A, A.mT.contiguous().mT):
        found = calls.multiply_twice(block, matrix, scale, image.zero_())
        assert_near(found, once @ A.double().mT / 3, sum(sides) * sides[0] ** 0.5, 3)
        assert_near(image, once, sides[0] ** 0.5)


@given(BATCHES, SIZES, LONG, LONG, SCALES, LAYOUTS, LAYOUTS, st.sampled_from([0, 5]))
def test_split_products(batch, width, rows, columns, scale, layout, block_layout, mean):
    if not library.has_tiles():
        pytest.skip("these kernels have no AMX to use")
    batch = 1 if batch * rows * columns > 10**5 else batch
    A = layout(scale * (mean + randn(batch, rows, columns, dtype=torch.float32)))
    block = block_layout(mean + randn(batch, width, rows, dtype=A.dtype, seed=1))
    found = calls.multiply_twice(block, A, torch.full((batch, 1, 1), scale), is_split=True)
    unit, block = A.double() / scale, block.double()
    # The stopping rule allows for an error of SPLIT_ROUNDING times the norms.
    x = randn(batch, 1, rows, seed=2)
    for _ in range(8):  # Power steps give a lower bound on the squared norm, with no slow SVD.
        x = x / x.norm(dim=2, keepdim=True) @ unit @ unit.mT
    norms = x.norm(dim=2) * block.norm(dim=2)
    assert ((found - block @ unit @ unit.mT).norm(dim=2) <= calls.SPLIT_ROUNDING * norms).all()


@st.composite
def spectra(draw, count):
    """With ties, clusters, zeros and steep falls."""
    kinds = [1.0, 1.0, 1 - 1e-7, 1 - 1e-4, 0.9, 0.5, 1e-4, 0.0]
    pattern = draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=6))
    lead = draw(st.integers(0, count))
    ratios = ([1.0] + [0.95] * lead + pattern * count)[:count]
    return torch.tensor(ratios, dtype=torch.float64).cumprod(0)


def rotated(values, batch, rows, columns):
    left, right = (torch.linalg.qr(randn(batch, n, len(values), seed=n)).Q for n in (rows, columns))
    return left * values @ right.mT


@given(st.data(), BATCHES, SIZES, LONG, DTYPES, SCALES, LAYOUTS)
def test_orthonormalize(data, batch, width, length, dtype, scale, layout):
    width = min(width, length)
    block = scale * rotated(data.draw(spectra(width)), batch, width, length)
    block[0, width // 2] = 0
    basis, factor = calls.orthonormalize(layout(block.to(dtype)))
    assert_near(basis @ basis.mT, torch.eye(width), 1)
    assert_near(factor @ basis, block, scale)
    assert torch.equal(factor, factor.tril())


@given(st.data(), BATCHES, SIDES, DTYPES, SCALES, LAYOUTS, st.booleans())
def test_eigh(data, batch, side, dtype, scale, layout, is_diagonal):
    values, count = data.draw(spectra(side)), data.draw(st.integers(1, side))
    values = scale * (values - data.draw(st.sampled_from([0, 0.5])))
    matrix = (
        values.diag().expand(batch, -1, -1) if is_diagonal else rotated(values, batch, side, side)
    )
    found, vectors = small.eigh(layout(matrix.to(dtype)), count)
    assert_near(found, values[:count], scale, 50)
    assert_near(vectors @ vectors.mT, torch.eye(count), 1, 50)
    assert_near(vectors @ matrix.to(dtype), found[..., None].double() * vectors, scale, 50)


@given(st.data(), BATCHES, SIDES.filter(lambda side: side > 8), DTYPES, SCALES)
def test_eigh_in_several_steps(data, batch, side, dtype, scale):
    values = scale * 0.9 ** torch.arange(side, dtype=torch.float64)
    matrix = rotated(values, batch, side, side).to(dtype)
    reduced = calls.ReducedEigh(matrix)
    for count in data.draw(st.lists(st.integers(1, side), max_size=3)):
        assert_near(reduced.values(count), values[:count], scale, 50)
    found, vectors, succeeded = reduced.pairs(count := data.draw(st.integers(2, min(side, 40))), 1)
    assert succeeded
    assert_near(found, values[:count], scale, 50)
    assert_near(vectors @ vectors.mT, torch.eye(count - 1), 1, 50)
    assert_near(vectors @ matrix, values[: count - 1, None] * vectors, scale, 50)


def test_eigh_needs_no_rescue_on_ordinary_matrices():
    roots = randn(200, 50, 60, dtype=torch.float32) / torch.arange(1, 61)
    assert calls.eigh(roots @ roots.mT, 25)[2]


@given(st.data(), BATCHES, SIDES, SIZES, DTYPES, st.sampled_from([0, 1e-20, 0.5, 3.0]))
def test_solve_shifted(data, batch, side, width, dtype, top):
    G = (top * rotated(data.draw(spectra(side)), batch, side, side)).to(dtype)
    block, shifts = (
        randn(batch, width, side, dtype=dtype),
        torch.full((batch, width), 1.0).to(dtype),
    )
    arguments = (block, shifts, 0.01 * shifts, 1.3)
    found, used = calls.solve_shifted(G, *arguments)
    assert_near(used, 1.3**5 if top == 3 else 1.0, 4)
    assert_near(found * used[..., None] - found @ G, block.double(), 10, 100)
    twin = shifted.solve_in_eigenbasis(*small.torch_eigh(G, side), *arguments)
    assert_near(found, twin[0].double(), 30, 100)


@given(st.data(), BATCHES, st.integers(1, 9) | SIZES, st.integers(1, 9) | SIZES, SCALES, LAYOUTS)
def test_solve_discarded(data, batch, rows, columns, scale, layout):
    columns += rows == columns  # The twin may turn a square, which changes the damping at a tie.
    count, dtype = min(rows, columns), data.draw(DTYPES)
    values, rank = 0.8 ** torch.arange(count), data.draw(st.integers(1, min(count, 12)))
    ending = data.draw(st.sampled_from(["plain", "tie across the cut", "zeros"]))
    if ending != "plain":
        values[rank - 1 : rank + 1] = values[rank - 1] * (ending != "zeros")
        values[rank + 1 :] *= ending != "zeros"
    U, V = (
        torch.linalg.qr(randn(batch, n, count, seed=n + i)).Q for i, n in enumerate((rows, columns))
    )
    A, S = scale * U * values @ V.mT, scale * values[:rank].double().expand(batch, -1)
    Uh, Vh = U[..., :rank].mT, V[..., :rank].mT
    b, c = (scale * project_out(randn(*x.shape, seed=5), x) for x in (Uh, Vh))
    A, Uh, Vh, b, c = (layout(x.to(dtype)) for x in (A, Uh, Vh, b, c))
    arguments = (A, Triplets(Uh, S.to(dtype), Vh), Tail(), b, c, SolveOptions(), False)
    with backend("torch"), mock.patch.object(tail, "_direct_pays", return_value=True):
        expected = tail.solve_tail_dense(*arguments)
    for found, exact in zip(tail.solve_tail_dense(*arguments), expected, strict=True):
        assert_near(found, exact.double(), max(exact.abs().max(), scale), 3000)


@given(BATCHES, SIZES, SIZES, SIZES, DTYPES, LAYOUTS)
def test_fix_signs(batch, rank, rows, columns, dtype, layout):
    Uh = layout(randn(batch, rank, rows, dtype=dtype).round() + 0.5)  # With equal entries.
    Vh = layout(randn(batch, rank, columns, dtype=dtype, seed=1))
    expected = phases.fix_phases(Uh, Vh)
    assert all(map(torch.equal, calls.fix_signs(Uh.clone(), Vh.clone()), expected))


@given(SIZES, DTYPES, st.sampled_from([torch.nan, torch.inf, -torch.inf]), st.data())
def test_a_non_finite_matrix_gets_nan_and_leaves_the_others_alone(side, dtype, bad, data):
    batch = data.draw(st.sampled_from([3, 37] if side < 30 else [3]))
    clean = calls.gram(randn(batch, side, side + 2, dtype=dtype))
    matrix, row = clean.clone(), data.draw(st.integers(0, side - 1))
    matrix[1, row, 0] = matrix[1, 0, row] = bad
    shifts = torch.full((batch, side), 1e4, dtype=dtype)
    for kernel in (
        lambda x: calls.eigh(x, side)[0],
        lambda x: calls.orthonormalize(x)[1],
        lambda x: calls.solve_shifted(x, clean, shifts, shifts / 2, 1.1)[0],
        lambda x: calls.fix_signs(x.clone(), x.clone())[0],
        lambda x: small_calls.solve_discarded(
            x, (0 * clean, shifts, clean), clean, clean, (1.1, 0, 1, 1, 0)
        )[1],
        calls.gram,
    ):
        found = kernel(matrix)
        assert not found[1].isfinite().all()
        assert torch.equal(found[::2], kernel(clean)[::2])
    assert torch.equal(calls.eigh(matrix, side)[1][::2], calls.eigh(clean, side)[1][::2])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: calls.multiply(x, x),
        lambda x: calls.multiply(x, x.mT[:2]),
        lambda x: calls.subtract_product(x, x, x.mT),
        lambda x: calls.multiply_twice(x, x.mT, x[:2]),
        lambda x: calls.orthonormalize(x.mT),
        lambda x: calls.eigh(x, 1),
        lambda x: calls.eigh(x[..., :4], 5),
        lambda x: calls.fix_signs(x, x.mT),
        lambda x: calls.solve_shifted(x, x, x[..., 0], x[..., 0], 1.1),
        lambda x: calls.gram(x[:, :0]),
    ],
)
def test_shapes_are_checked_before_a_pointer_is_passed(call):
    with pytest.raises(ValueError, match="shape"):
        call(randn(3, 4, 5))


def test_only_plain_real_cpu_tensors_are_taken():
    x = randn(1, 4, 4)
    assert library.takes(x, x.mT)
    negated = torch.complex(x, x).conj().imag
    for other in (x.float(), x.to("meta"), negated, torch.nn.Parameter(x), x[:0].clone()):
        assert not library.takes(x, other)
    assert not library.takes(x.half())


@given(BATCHES, st.integers(2, 20), st.integers(2, 20), SCALES, LAYOUTS, st.data())
def test_check_factors(batch, rows, columns, scale, layout, data):
    dtype = data.draw(DTYPES | st.sampled_from([torch.complex64, torch.complex128]))
    A, tolerance = scale * randn(batch, rows, columns, dtype=dtype), 200 * torch.finfo(dtype).eps
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    operands = [layout(A), layout(U.mH.resolve_conj()), S, layout(Vh)]
    assert small_calls.check_factors(*operands, tolerance)
    operands[data.draw(st.integers(0, 3))][-1] *= data.draw(st.sampled_from([1.01, 0, torch.nan]))
    assert not small_calls.check_factors(*operands, tolerance)
