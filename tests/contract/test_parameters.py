import math

import pytest
import torch

from tests.helpers import F32, F64, START, bowl, iterate, leaf
from tests.registry import ENDS, LOSS, OWN_OPTIONS, every
from torch_guarded_agd import GuardedQuasiNewton, Status, minimize

EIGHT = [*START, 0.1, 1.9, -0.8, 2.2]


def flat_run(make, start=EIGHT, iterations=8):
    x = leaf(start)
    iterate(make([x]), lambda: bowl(x), iterations)
    return x.detach()


@every(long=True)
def test_groups_names_and_empty_tensors_are_one_vector(make):
    a, empty, b = leaf(EIGHT[:3]), leaf([]), leaf(EIGHT[3:])
    groups = [{"params": [a, empty], "name": "first"}, {"params": [b]}]
    iterate(make(groups), lambda: bowl(torch.cat([a, b])), 8)
    assert torch.equal(torch.cat([a, b]), flat_run(make))


@every(long=True)
def test_named_parameters(make):
    x = leaf(EIGHT)
    iterate(make([("x", x)]), lambda: bowl(x), 8)
    assert torch.equal(x, flat_run(make))


@every(OWN_OPTIONS, ENDS)
def test_a_group_added_mid_run(make):
    a, b = leaf(EIGHT[:3]), leaf(EIGHT[3:])
    optimizer = make([a], tol=1e-5)
    iterate(optimizer, lambda: bowl(torch.cat([a, b])), 3)
    with pytest.raises(ValueError, match="tol"):
        optimizer.add_param_group({"params": [b], "tol": 0.1})
    optimizer.add_param_group({"params": [b]})
    assert minimize(optimizer, lambda: bowl(torch.cat([a, b]))).status is Status.CONVERGED
    assert torch.allclose(b, torch.ones_like(b), atol=1e-4)


@every(OWN_OPTIONS, long=True)
@pytest.mark.parametrize(("option", "value"), [("tol", 0.123), ("lr", 0.123), ("max_iter", 3)])
def test_an_option_that_differs_between_groups_is_refused(make, option, value):
    with pytest.raises(ValueError, match=option):
        make([{"params": [leaf(START)]}, {"params": [leaf(START)], option: value}])


@every(long=True)
def test_frozen_and_unused_parameters_do_not_move(make):
    x, frozen, later, unused = leaf(START), leaf([0.3]), leaf([0.7]), leaf([0.1, -2.3])
    frozen.requires_grad_(False)
    optimizer = make([frozen, unused, x, later], tol=1e-5)
    iterate(optimizer, lambda: bowl(torch.cat([x, frozen, later])), 3)
    kept = later.requires_grad_(False).clone()
    minimize(optimizer, lambda: bowl(torch.cat([x, frozen, later])), max_evals=400)
    assert (frozen.tolist(), unused.tolist()) == ([0.3], [0.1, -2.3])
    assert torch.equal(later, kept)
    assert unused.grad is None
    assert (x - 1).abs().max() < 0.3


@every(long=True)
def test_a_parameter_that_falls_out_of_use_stops_moving(make):
    x, y = leaf(START), leaf([3.0])
    optimizer = make([x, y])
    iterate(optimizer, lambda: bowl(torch.cat([x, y])), 2)
    kept = y.detach().clone()
    iterate(optimizer, lambda: bowl(x), 10)
    assert torch.equal(y, kept)


@every(long=True)
@pytest.mark.parametrize(
    "arrange",
    [
        lambda t: t.view(1, 2, 2, 2).contiguous(memory_format=torch.channels_last),
        lambda t: t.view(2, 4).T.contiguous().T,
    ],
    ids=["channels_last", "transposed"],
)
def test_strides_are_kept_and_do_not_matter(make, arrange):
    x = arrange(torch.tensor(EIGHT, dtype=F64)).requires_grad_()
    strides = x.stride()
    iterate(make([x]), lambda: bowl(x), 8)
    assert x.stride() == x.grad.stride() == strides
    assert torch.equal(x.flatten(), flat_run(make))


@every(long=True)
def test_a_tied_parameter_counts_once(make):
    x = leaf(EIGHT)
    with pytest.warns(UserWarning, match="duplicate"):  # torch's own.
        optimizer = make([x, x])
    iterate(optimizer, lambda: bowl(x), 8)
    assert torch.equal(x, flat_run(make))


@every(long=True)
def test_complex_parameters_are_their_real_twins(make):
    real = leaf(EIGHT[:1])
    z = torch.view_as_complex(torch.tensor(EIGHT[1:7], dtype=F64).view(3, 2)).requires_grad_()

    def as_reals():
        w = z.conj()
        return torch.cat([real, torch.stack([w.real, -w.imag], dim=1).flatten()])

    iterate(make([real, z]), lambda: bowl(as_reals()), 8)
    assert torch.equal(as_reals(), flat_run(make, EIGHT[:7]))


@every(LOSS, ENDS)
def test_float32_beside_float64(make):
    a, b = leaf(EIGHT[:3], F32), leaf(EIGHT[3:])
    report = minimize(make([a, b], tol=1e-4), lambda: bowl(torch.cat([a, b])))
    assert report.status is Status.CONVERGED
    assert (a.dtype, a.grad.dtype, b.dtype) == (F32, F32, F64)
    assert report.loss == bowl(torch.cat([a, b])).item()


@every(ENDS)
def test_sparse_gradients(make):
    table = torch.nn.Embedding(3, 2, sparse=True, dtype=F64)
    rows = torch.tensor([0, 2])
    report = minimize(make(table.parameters(), tol=1e-5), lambda: bowl(table(rows)))
    assert report.status is Status.CONVERGED
    assert torch.allclose(table.weight[rows], torch.ones(2, 2, dtype=F64), atol=1e-4)


@every(OWN_OPTIONS, long=True)
def test_unusable_parameters_are_refused(make):
    with pytest.raises(ValueError, match=r"counts.*torch\.int64.*floating-point"):
        make([("counts", torch.arange(3))])
    with pytest.raises(ValueError, match=r"sparse.*dense"):
        make([torch.eye(2).to_sparse()])


@every(OWN_OPTIONS, long=True)
def test_a_bad_value_of_any_option_is_refused(make):
    names = make([leaf(START)]).defaults.keys() | {"retry_on", "process_group"}
    for name in sorted(names):
        for value in (math.nan, "yes") if name in ("lower", "upper") else (math.nan, -1, "yes"):
            with pytest.raises(ValueError, match=f"{name}={value!r}.*must be"):
                make([leaf(START)], **{name: value})


@every(OWN_OPTIONS, long=True)
@pytest.mark.parametrize(
    ("option", "equivalent"),
    [
        ("line_search_fn", "always"),
        ("tolerance_grad", "Use tol"),
        ("tolerance_change", "tol=None"),
        ("max_eval", "max_evals"),
        ("max_itre", "max_iter"),
    ],
)
def test_a_foreign_option_gets_its_equivalent(make, option, equivalent):
    with pytest.raises(TypeError, match=f"{option}.*{equivalent}"):
        make([leaf(START)], **{option: 1})


@pytest.mark.parametrize(
    "edit",
    [
        lambda x, y: setattr(y, "data", y.data.float()),
        lambda x, y: setattr(y, "data", y.data.repeat(2)),
        lambda x, y: setattr(y, "data", y.data[:1]),
        lambda x, y: y.requires_grad_(False),
    ],
    ids=["dtype", "longer", "shorter", "frozen"],
)
def test_a_parameter_that_changes_its_form_between_steps_is_seen_anew(edit):
    x, y = leaf([0.0, 0.0]), leaf([0.0, 0.0])
    optimizer = GuardedQuasiNewton([x, y], max_iter=1)
    optimizer.step(lambda: (x - 1).cosh().sum() + (y - 1).cosh().sum())
    edit(x, y)
    y.grad, before = None, y.detach().clone()
    minimize(optimizer, lambda: (x - 2).square().sum() + (y - 2).square().sum())
    assert x.tolist() == pytest.approx([2, 2], abs=1e-3)
    assert torch.allclose(y, before * 0 + 2 if y.requires_grad else before, atol=1e-3)


def test_parameters_that_come_to_share_memory_between_steps_are_refused():
    x, y = leaf([0.0, 0.0]), leaf([0.0, 0.0])
    optimizer = GuardedQuasiNewton([x, y], max_iter=1)
    optimizer.step(lambda: (x + y - 1).cosh().sum())
    y.data = x.data
    with pytest.raises(ValueError, match="share memory"):
        optimizer.step(lambda: (x + y - 1).cosh().sum())
