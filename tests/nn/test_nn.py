"""The layers, the rank constraint and the losses."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

from testkit.digits import train
from testkit.matrices import (
    decaying,
    exact_svd,
    gradient,
    product,
    randn,
    relative_error,
    with_spectrum,
)
from torch_isvd import WenYin, isvd
from torch_isvd.nn import ISVD, LowRankProjection, constrain_rank, ky_fan_norm, tail_energy


def constrained(**options):
    layer = nn.Linear(90, 70, dtype=torch.float64)
    layer.weight.data = decaying(70, 90)
    return constrain_rank(layer, rank=4, **options)


def test_layers_match_the_functions_and_give_nan_without_raising():
    A = decaying(2, 40, 50)
    torch.testing.assert_close(ISVD(3, integrator=WenYin())(A), isvd(A, 3, integrator=WenYin()))
    torch.testing.assert_close(LowRankProjection(3, tol=1e-12)(A), product(*exact_svd(A, 3)))
    A[0, 0, 0] = torch.inf
    for result in (ISVD(3)(A).U, LowRankProjection(3)(A), ky_fan_norm(A, 3), tail_energy(A, 3)):
        assert result[0].isnan().all()
        assert result[1].isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ISVD(-1), "rank"),
        (lambda: LowRankProjection(2, refine=-1), "refine"),
        (lambda: constrain_rank(nn.Linear(4, 5), rank=5), "rank"),
        (lambda: constrain_rank(nn.Linear(4, 5), "bias", rank=1), "bias"),
        (lambda: constrain_rank(nn.Linear(4, 5), "kernel", rank=1), "kernel"),
    ],
)
def test_mistakes_are_caught_at_construction(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("kind", "dims"), [(nn.Linear, 0), (nn.Conv1d, 1), (nn.Conv2d, 2), (nn.ConvTranspose2d, 2)]
)
def test_rank_holds_after_optimiser_steps_and_removal(kind, dims):
    layer = constrain_rank(kind(12, 20, 3) if dims else kind(12, 20), rank=3)
    x, optimizer = torch.randn(8, 12, *[6] * dims), torch.optim.SGD(layer.parameters(), lr=0.1)
    before = layer(x).square().mean()
    for _ in range(5):
        optimizer.zero_grad()
        layer(x).square().mean().backward()
        optimizer.step()
    trained = layer.eval()(x)
    assert trained.square().mean() < before
    parametrize.remove_parametrizations(layer, "weight")
    assert set(layer.state_dict()) == {"weight", "bias"}
    torch.testing.assert_close(layer(x), trained)
    matrix = layer.weight.movedim(int(kind is nn.ConvTranspose2d), 0).flatten(1)
    assert torch.linalg.matrix_rank(matrix, rtol=1e-5) == 3


def test_two_forwards_before_one_backward():
    layer, x = constrained(tol=1e-12), randn(2, 5, 90)
    (layer(x[0]).sum() + layer(x[1]).sum()).backward()
    expected = gradient(lambda W: (x @ product(*exact_svd(W, 4)).T).sum(), decaying(70, 90))
    torch.testing.assert_close(layer.parametrizations.weight.original.grad, expected)


def flat_layer(seed=0, **options):
    """Its spectrum is as flat as a trained layer's, so one step from nothing is far off."""
    layer = nn.Linear(190, 170)
    layer.weight.data = decaying(170, 190, exponent=0.2, seed=seed).float()
    return constrain_rank(layer, rank=8, **options)


def truncation_error(layer):
    original = layer.parametrizations.weight.original
    return relative_error(layer.weight, product(*exact_svd(original.detach(), 8)))


@pytest.mark.parametrize("refine", [0, 1, None])
def test_constraint_starts_from_the_truncation(refine):
    assert truncation_error(flat_layer(refine=refine).eval()) < 1e-2


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("compiled", [False, True])
def test_constraint_notices_a_weight_that_was_changed_under_it(compiled, training):
    torch.compiler.reset()
    layer, x = flat_layer(refine=1).train(training), torch.eye(190)
    call = torch.compile(layer, fullgraph=True, backend="aot_eager") if compiled else layer
    for seed in (1, 2):
        other = decaying(170, 190, exponent=0.2, seed=seed)
        layer.load_state_dict({"parametrizations.weight.original": other}, strict=False)
        assert relative_error((call(x) - layer.bias).T, product(*exact_svd(other, 8))) < 1e-2


def test_fixed_work_follows_small_steps_without_starting_afresh():
    layer = flat_layer(refine=2)
    original, constraint = layer.parametrizations.weight.original, layer.parametrizations.weight[0]
    for _ in range(20):
        original.data += 0.005 * original.std().item() * torch.randn_like(original)
        assert truncation_error(layer) < 0.05
        assert not constraint.jumped


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("step", [0.005, 1.0])
def test_checkpointing_changes_no_gradient(step, reentrant):
    plain, x = flat_layer(refine=1), torch.randn(16, 190, requires_grad=True)
    original = plain.parametrizations.weight.original
    original.data += step * original.std().item() * torch.randn_like(original)
    other = copy.deepcopy(plain)
    plain(x).tanh().sum().backward()
    checkpoint(lambda x: other(x).tanh(), x, use_reentrant=reentrant).sum().backward()
    assert torch.equal(original.grad, other.parametrizations.weight.original.grad)


@pytest.mark.parametrize("options", [{}, {"refine": 1}])
def test_constraint_under_torch_func(options):
    layer, x = flat_layer(**options), torch.randn(3, 190)
    parameters = {name: value.detach() for name, value in layer.named_parameters()}

    def loss(parameters, x):
        return torch.func.functional_call(layer, parameters, (x,)).sin().sum()

    each = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0))(parameters, x)
    loss(dict(layer.named_parameters()), x).backward()
    for name, value in layer.named_parameters():
        assert relative_error(each[name].sum(0), value.grad) < 1e-2


def test_buffers_follow_the_weight_in_training_only_and_survive_nan():
    layer = constrained(refine=1)
    original, constraint = layer.parametrizations.weight.original, layer.parametrizations.weight[0]
    original.data = decaying(70, 90, seed=1)
    stored = constraint.U.clone()
    layer.eval()(randn(90))
    assert torch.equal(constraint.U, stored)
    layer.train()(randn(90))
    torch.testing.assert_close(constraint.U, exact_svd(original.data, 4)[0], atol=1e-5, rtol=0)
    original.data[0, 0] = torch.nan
    assert layer.weight.isnan().all()
    assert constraint.U.isfinite().all()


def test_state_dict_deepcopy_and_to():
    model, x = nn.Sequential(constrained(refine=1), LowRankProjection(2)).eval(), randn(6, 90)
    fresh = nn.Sequential(constrain_rank(nn.Linear(90, 70), rank=4, refine=1), LowRankProjection(2))
    fresh.double().eval().load_state_dict(model.state_dict())
    assert torch.equal(fresh(x), model(x))
    assert torch.equal(copy.deepcopy(model)(x), model(x))
    half = copy.deepcopy(model).to(torch.bfloat16).train()
    torch.testing.assert_close(half(x.bfloat16()).double(), model(x), atol=2e-2, rtol=0)
    assert model.to("meta")(x.to("meta")).shape == (6, 70)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_losses_and_their_gradients_at_ties(dtype):
    A = with_spectrum([2, 2, 2, 1, 0.5], 2, 40, 50, dtype=dtype)
    U, S, Vh = exact_svd(A, 3)
    for loss, value, slope in (
        (ky_fan_norm, 6.0, U @ Vh),
        (tail_energy, 1.25, 2 * (A - product(U, S, Vh))),
    ):
        assert loss(A, 3).tolist() == pytest.approx([value] * 2)
        torch.testing.assert_close(gradient(lambda A, loss=loss: loss(A, 3).sum(), A), slope)


def test_tail_energy_does_not_cancel():
    A = with_spectrum([1, 1e-4], 40, 50, dtype=torch.float32)
    assert float(tail_energy(A, 1)) == pytest.approx(1e-8, rel=1e-2)


@pytest.mark.parametrize("mode", ["eager", "compiled", "autocast"])
def test_digits(mode):
    torch.compiler.reset()
    accuracy, non_finite_steps = train(200, mode, backend="aot_eager")
    assert non_finite_steps == 0
    assert accuracy > 0.9
