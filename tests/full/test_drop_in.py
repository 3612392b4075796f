"""What PyTorch requires of `svd`, `svdvals`, `eigh` and `eigvalsh`, and our promises on top."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from testkit.contract import CASES, LOSSES, RANK
from testkit.matrices import gradient, product, randn, relative_error, widened
from torch_isvd import ConvergenceWarning, compat
from torch_isvd._linalg import small

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
NAMES = ["svd", "svdvals", "eigh", "eigvalsh"]


def hermitian(A):
    return A + A.mH


def as_tuple(result):
    return (result,) if isinstance(result, torch.Tensor) else tuple(result)


def check_accuracy(A, values, exact, left, right):
    """Values, residuals and orthogonality to LAPACK's accuracy, against double precision."""
    tolerance = 10 * torch.finfo(A.dtype).eps * max(A.shape[-2:]) ** 0.5
    A, values, left, right = map(widened, (A, values, left, right))
    unit, count = exact.abs().amax(-1, keepdim=True) + 1e-300, values.shape[-1]
    assert ((values - exact) / unit).abs().max() < tolerance
    rebuilt = product(left[..., :count], values, right[..., :count, :])
    assert ((rebuilt - A) / unit[..., None]).abs().max() < tolerance
    for block in left.mH, right:
        assert (block @ block.mH - torch.eye(block.shape[-2])).abs().max() < tolerance


def check_both(A):
    exact = torch.linalg.svdvals(widened(A))
    for full_matrices in True, False:
        U, S, Vh = compat.svd(A, full_matrices)
        check_accuracy(A, S, exact, U, Vh)
    check_accuracy(A, compat.svdvals(A), exact, U, Vh)
    side = min(A.shape[-2:])
    H = hermitian(A[..., :side, :side])
    (values, V), exact = compat.eigh(H), torch.linalg.eigvalsh(widened(H))
    check_accuracy(H, values, exact, V, V.mH)
    check_accuracy(H, compat.eigvalsh(H), exact, V, V.mH)


def check_finite_gradients(A):
    side = min(A.shape[-2:])
    assert gradient(lambda A: LOSSES["vectors"](*compat.svd(A)), A).isfinite().all()
    square = A[..., :side, :side]
    assert gradient(lambda A: compat.eigh(A).eigenvectors.real.sum(), square).isfinite().all()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_contract(dtype, case):
    A = CASES[case].matrix((30, 40), dtype)
    check_both(A)
    check_finite_gradients(A)

    def subspace_loss(svd):
        def loss(A):
            U, S, Vh = svd(A, full_matrices=False)
            return LOSSES["subspace"](U[:, :RANK], S, Vh[:RANK])

        return loss

    if case in ("decaying", "slowly decaying", "noise", "huge", "tiny"):
        unit = float(A.abs().max())
        exact = gradient(subspace_loss(torch.linalg.svd), widened(A) / unit)
        assert relative_error(gradient(subspace_loss(compat.svd), A) * unit, exact) < 1e-3


@settings(max_examples=30)
@given(
    shape=st.tuples(st.sampled_from([1, 20]), st.integers(1, 24), st.integers(1, 24)),
    density=st.floats(0, 1),
    scale=st.sampled_from([1, 1e-30, 1e30]),
    dtype=st.sampled_from(DTYPES),
)
def test_batches_of_masked_integers(shape, density, scale, dtype):
    entries, mask = randn(2, *shape)
    A = (scale * entries.round() * (torch.special.ndtr(mask) < density)).to(dtype)
    check_both(A)
    check_finite_gradients(A)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("batch", [(), (0,), (3,), (2, 3)])
def test_types_shapes_and_strides_are_those_of_pytorch(batch, dtype):
    for m, n in (0, 0), (0, 3), (1, 1), (5, 5), (5, 2), (2, 5):
        A = randn(*batch, n, 2 * m, dtype=dtype)[..., ::2].mH
        calls = [("svd", A), ("svd", A, False), ("svdvals", A)]
        calls += [("eigh", A), ("eigh", A, "U"), ("eigvalsh", A), ("eigvalsh", A, "u")] * (m == n)
        for name, *arguments in calls:
            found, expected = (getattr(x, name)(*arguments) for x in (compat, torch.linalg))
            assert type(found) is type(expected)
            for ours, theirs in zip(as_tuple(found), as_tuple(expected), strict=True):
                assert (ours.shape, ours.dtype, ours.is_conj()) == (
                    theirs.shape,
                    theirs.dtype,
                    False,
                )
                assert min(m, n) < 2 or ours.stride() == theirs.stride()
            index = name == "svd"
            assert_close(as_tuple(found)[index], as_tuple(expected)[index], atol=1e-5, rtol=1e-5)


def test_only_one_triangle_is_read():
    A = hermitian(randn(4, 4, dtype=torch.complex128))
    junk = torch.full_like(A, torch.nan).triu(1) + 1j * torch.eye(4)
    assert_close(compat.eigh(A + junk).eigenvalues, torch.linalg.eigvalsh(A))
    assert_close(compat.eigvalsh(A + junk.T, UPLO="U"), torch.linalg.eigvalsh(A))


@pytest.mark.parametrize("name", NAMES)
def test_out(name):
    call, A = getattr(compat, name), hermitian(randn(2, 4, 4))
    expected = as_tuple(call(A))

    def into(targets, A=A):
        return as_tuple(call(A, out=targets if len(targets) > 1 else targets[0]))

    targets = [A.new_empty(0) for _ in expected]
    assert all(x is target for x, target in zip(into(targets), targets, strict=True))
    assert_close(tuple(targets), expected)
    with pytest.warns(UserWarning, match="resized"):
        into([A.new_empty(1) for _ in expected])
    with pytest.raises(RuntimeError):
        into([x.long() for x in expected])
    with pytest.raises(RuntimeError, match="out="):
        into(targets, A.clone().requires_grad_())


@pytest.mark.parametrize(
    ("names", "A", "keywords"),
    [
        (NAMES, torch.ones(3), {}),
        (NAMES, torch.ones(3, 3).long(), {}),
        (NAMES, torch.ones(3, 3).half(), {}),
        (NAMES, [[1.0]], {}),
        (NAMES[:2], torch.ones(3, 3), {"driver": "gesvd"}),
        (NAMES[2:], torch.ones(3, 2), {}),
        (NAMES[2:], torch.ones(3, 3), {"UPLO": "lower"}),
    ],
)
def test_errors_are_those_of_pytorch(names, A, keywords):
    for name in names:
        with pytest.raises((RuntimeError, TypeError)) as expected:
            getattr(torch.linalg, name)(A, **keywords)
        with pytest.raises(expected.type) as found:
            getattr(compat, name)(A, **keywords)
        assert str(found.value) == str(expected.value)


@pytest.mark.parametrize("name", NAMES)
def test_nan_raises_or_stays_in_its_matrix(name):
    call, A = getattr(compat, name), hermitian(randn(3, 4, 4))
    A[1, 0, 0] = torch.nan
    with pytest.raises(torch.linalg.LinAlgError, match=r"Batch element 1.*NaN"):
        call(A)
    for found, expected in zip(as_tuple(torch.vmap(call)(A)), as_tuple(call(A[0])), strict=True):
        assert found[1].isnan().all()
        assert_close(found[0].abs(), expected.abs())


def svd_invariants(A, module=compat, full_matrices=False):
    U, S, Vh = module.svd(A, full_matrices)
    U, Vh = U[..., : S.shape[-1]], Vh[..., : S.shape[-1], :]
    return U.abs(), S, Vh.abs(), U @ Vh, module.svdvals(A)


def eigh_invariants(A, module=compat):
    values, V = module.eigh(hermitian(A))
    return values, V.abs(), module.eigvalsh(hermitian(A), "U")


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("call", "shape"),
    [
        *((svd_invariants, shape) for shape in [(3, 3), (2, 5, 3), (3, 5)]),
        *((lambda A, module=compat: svd_invariants(A, module, True), x) for x in [(4, 2), (2, 4)]),
        (eigh_invariants, (2, 4, 4)),
    ],
)
def test_derivatives(call, shape, dtype):
    A = randn(*shape, dtype=dtype).requires_grad_()
    assert_close(*(gradient(lambda A, x=x: total(call(A, x)), A) for x in (compat, torch.linalg)))
    options = {"check_batched_grad": True, "fast_mode": True}
    assert gradcheck(call, A, check_forward_ad=True, **options)
    assert gradgradcheck(call, A, check_fwd_over_rev=True, **options)


def total(results):
    return sum(x.real.sin().sum() for x in results)


def test_gradient_of_eigh_is_hermitian_as_in_pytorch():
    A = randn(4, 4, dtype=torch.complex128)
    assert_close(
        *(
            gradient(lambda A, x=x: total([y.abs() for y in x.eigh(A)]), A)
            for x in (compat, torch.linalg)
        )
    )


class Layer(torch.nn.Module):
    def forward(self, A):
        return total(svd_invariants(A[..., :3]) + eigh_invariants(A))


def test_compiled_transformed_and_exported():
    A, layer = randn(2, 4, 4), Layer()
    expected = gradient(layer, A)
    for call in (
        torch.compile(layer, fullgraph=True, backend="aot_eager"),
        lambda A: torch.vmap(layer)(A).sum(),
        torch.export.export(layer, (A,)).module(),
    ):
        assert_close(gradient(call, A), expected)
    assert_close(torch.func.jacfwd(layer)(A), expected)
    assert compat.svd(A.to("meta")).U.shape == A.shape
    with torch.autocast("cpu", torch.bfloat16):
        assert compat.svdvals(A.bfloat16()).dtype == torch.float32


@pytest.mark.parametrize("wanted", [True, False])
def test_registered_ops(wanted):
    A, checks = randn(2, 4, 4, dtype=torch.complex64), ("test_schema", "test_faketensor")
    torch.library.opcheck(torch.ops.torch_isvd.full_eigh, (A, True, wanted), test_utils=checks)
    for full in True, False:
        arguments = A[..., :3], full, wanted
        torch.library.opcheck(torch.ops.torch_isvd.full_svd, arguments, test_utils=checks)


def failure(_):
    raise torch.linalg.LinAlgError("failed to converge")


FAULTS = {
    "zeros": lambda parts: [x * 0 for x in parts],
    "NaN": lambda parts: [x * torch.nan for x in parts],
    "wrong order": lambda parts: [x.flip(1) if x.ndim == 3 else x for x in parts],
    "one bad matrix": lambda parts: [torch.cat([x[:1] * 1.01, x[1:]]) for x in parts],
    "error": failure,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_first_attempt_is_repaired(fault, monkeypatch):
    def spoil(module, name):
        original = getattr(module, name)

        def call(A, *arguments, **keywords):
            result = original(A, *arguments, **keywords)
            if A.dtype != torch.float32:
                return result
            parts = FAULTS[fault](as_tuple(result))
            return parts if len(parts) > 1 else parts[0]

        monkeypatch.setattr(module, name, call)

    for module, name in (
        (small, "svd"),
        (small, "eigh"),
        (torch.linalg, "svdvals"),
        (torch.linalg, "eigvalsh"),
    ):
        spoil(module, name)
    for shape in (3, 6, 6), (3, 7, 4), (3, 4, 7):
        check_both(randn(*shape).float())


def test_a_fault_in_double_precision_too_warns(monkeypatch):
    original = torch.linalg.svdvals
    monkeypatch.setattr(torch.linalg, "svdvals", lambda A: 2 * original(A))
    with pytest.warns(ConvergenceWarning, match="even in float64"):
        compat.svdvals(randn(4, 4))
