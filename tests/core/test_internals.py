"""torch's private parts are as `core/internals.py` expects, and each has a way round."""

import inspect
import sys
from types import SimpleNamespace

import pytest
import torch

from tests.gauss_newton import problems as fits
from tests.helpers import F32, F64, iterate, leaf
from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, minimize
from torch_guarded_agd.core import internals
from torch_guarded_agd.core.record import Record
from torch_guarded_agd.gauss_newton import graph


def mixed_fit():
    params = [leaf([0.0, 1.0], F32), leaf([2.0], F64), leaf([1j], torch.complex64), leaf([4.0])]
    minimize(GuardedQuasiNewton(params), lambda: sum((p - 3).abs().square().sum() for p in params))
    assert all((p - 3).abs().max() < 1e-4 for p in params)


def test_each_batched_copy_has_one_dtype(monkeypatch):
    def copy(targets, sources):
        dtypes.append({target.dtype for target in targets})
        real(targets, sources)

    dtypes, real = [], torch._foreach_copy_
    monkeypatch.setattr(torch, "_foreach_copy_", copy)
    mixed_fit()
    assert {len(own) for own in dtypes} == {1}


def test_without_batched_copies(monkeypatch):
    monkeypatch.delattr(torch, "_foreach_copy_")
    mixed_fit()


@pytest.mark.parametrize("lacks_them", [False, True])
def test_tensors_are_joined_and_parted_in_logical_order(lacks_them, monkeypatch):
    for name in ("flatten_dense_tensors", "unflatten_dense_tensors"):
        assert hasattr(torch._C._nn, name)
        if lacks_them:
            monkeypatch.delattr(torch._C._nn, name)
    tensors = [torch.arange(6.0).view(2, 3).T, torch.tensor(6.0), torch.ones(0, 2), torch.ones(1)]
    vector = internals.joined(tensors)
    assert vector.tolist() == [0, 3, 1, 4, 2, 5, 6, 1]
    views = internals.views_like(vector, tensors)
    assert all(map(torch.equal, views, tensors))
    assert internals.joined(tensors[3:]).data_ptr() != tensors[3].data_ptr()


def test_changes_in_place_are_counted():
    x = torch.zeros(1)
    assert internals.changes_in_place(x) < internals.changes_in_place(x.add_(1))


def test_a_node_tells_its_leaf():
    x = leaf([1.0])
    assert internals.leaf_of(x.sin().grad_fn.next_functions[0][0]) is x


def test_a_node_tells_the_shape_and_dtype_of_what_it_made():
    _, second = leaf(torch.ones(5, 2)).split([2, 3])
    like = internals.made_by(second.grad_fn, 1)
    assert (like.shape, like.dtype) == ((3, 2), F64)
    assert internals.made_by(SimpleNamespace(), 0) is None


def test_nodes_keep_their_operands_under_the_expected_names():
    A, v = leaf(torch.eye(2)), leaf([1.0, 2.0])
    for result in (A @ A, A @ v, torch.addmm(v, A, A), torch.addmv(v, A, v)):
        node = result.grad_fn
        assert internals.saved_by(node, graph.PRODUCTS[graph.kind(node)])
    image = torch.conv2d(A[None, None], A[None, None])
    assert internals.saved_by(image.grad_fn, graph._CONVOLUTION)("groups") == 1
    assert internals.saved_by(image.grad_fn, ["mat2"]) is None


def test_without_those_names_the_jacobian_comes_by_passes(monkeypatch):
    monkeypatch.setattr(graph, "saved_by", lambda *_: None)
    params, closure = fits.pinn(20, 9, F64, "cpu")
    optimizer = GuardedGaussNewton(params)
    report = minimize(optimizer, closure, callback=lambda report: report.jacobians == 1)
    assert report.jacobian_way == "passes"
    assert iterate(optimizer, closure, 5).loss < report.loss


def test_the_helpers_of_torchs_lbfgs_are_all_known():
    own = {name for name, value in vars(torch.optim.LBFGS).items() if inspect.isfunction(value)}
    assert own - {"__init__", "step", "_numel"} == set(internals.LBFGS_HELPERS)


def test_collectives_can_be_counted(monkeypatch):
    assert hasattr(torch.distributed.ProcessGroup, "_get_sequence_number_for_group")
    assert internals.collectives() == 0
    monkeypatch.delattr(torch.distributed.distributed_c10d, "_world")
    assert internals.collectives() is None


@pytest.mark.filterwarnings("ignore")  # The search through all objects meets deprecated ones.
def test_sharded_modules_are_found_with_and_without_torchs_list(monkeypatch):
    from torch.distributed import _composable_state
    from torch.distributed.fsdp import FSDPModule

    class Sharded(torch.nn.Linear):
        pass

    module = Sharded(1, 1)
    module.__class__ = type("FSDPSharded", (FSDPModule, Sharded), {})
    assert hasattr(module, "_get_fsdp_state")
    assert internals.sharded_modules() == []
    monkeypatch.setitem(_composable_state._module_state_mapping, module, None)
    assert internals.sharded_modules() == [module]
    monkeypatch.setitem(sys.modules, _composable_state.__name__, None)
    assert internals.sharded_modules() == [module]


def test_without_the_policy_a_module_is_gathered_to_see_its_dtypes():
    shown = []
    module = SimpleNamespace(
        unshard=lambda: shown.append(torch.zeros(1, dtype=torch.bfloat16)),
        parameters=lambda: shown,
        reshard=shown.clear,
    )
    assert (internals.compute_dtypes(module), shown) == ({torch.bfloat16}, [])


def test_a_mapping_can_be_registered():
    class Mapping(dict):
        pass

    assert internals.register_mapping(Mapping)
    assert torch.utils._pytree.tree_leaves(Mapping(a=1)) == [1]


def test_two_records_cannot_share_a_name():
    with pytest.raises(TypeError, match="both have a record named Point"):
        type("Point", (Record,), {})


def test_a_kernel_tells_which_arguments_it_changes():
    arguments = internals.arguments_of(torch.ops.aten.add_.Tensor)
    assert arguments == [("self", True), ("other", False), ("alpha", False)]


def test_nodes_show_the_size_of_what_they_make():
    assert internals.entries_of(leaf(torch.ones(3, 4)).exp().grad_fn) == 12
    assert internals.entries_of(object()) == float("inf")
