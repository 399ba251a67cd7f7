"""An accelerator named "sim", which computes on the CPU and enforces CUDA's rules.

Mixing in a CPU tensor or generator raises, and every read back to the host is logged. It says
nothing of streams or speed, and has TF32 only if `rules` ask for it. It rests on private torch API,
and must be installed before the process's first `backward`.
"""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing

from tests.devices import tf32

TORCH_VERSION = "2.14."
aten, CPU = torch.ops.aten, torch.device("cpu")

reads = []
"""The number of entries in each transfer to the host."""
uploads = []
"""The number of entries in each transfer from the host."""
launches = []
"""Each operation run on the device, other than views and allocations."""
rules = {"float64": True, "linalg": True, "tf32": False}

_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_TAKE_CPU_SCALARS = _INDEXING | {aten.fill_, aten.masked_fill, aten.masked_fill_}
_SYNCHRONISE = {aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd}
_LINALG = {aten.linalg_qr, aten.linalg_cholesky_ex, aten.linalg_solve_triangular, *_SYNCHRONISE}
_own = {}
_registrations = []  # They last only as long as these objects.


class Sim(torch.Tensor):
    """A tensor that claims the device, around the CPU tensor `inner` that holds its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        if inner.dtype == torch.float64 and not rules["float64"]:
            raise TypeError("This device has no float64")
        outer = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            inner.stride(),
            inner.storage_offset(),
            dtype=inner.dtype,
            device=torch.device("sim:0"),
        )
        torch._C._set_conj(outer, inner.is_conj())
        torch._C._set_neg(outer, inner.is_neg())
        outer.inner = inner
        return outer

    def __repr__(self):
        return f"Sim({self.inner})"

    def __reduce_ex__(self, protocol):
        arguments = (self.inner, self.dtype, str(self.device), self.requires_grad)
        return torch._utils._rebuild_device_tensor_from_cpu_tensor, arguments

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _dispatch(op, *args, **(kwargs or {}))


def _map(kind, convert, value):
    """torch's own tree functions would take most of the simulator's time."""
    if isinstance(value, kind):
        return convert(value)
    if isinstance(value, dict):
        return {key: _map(kind, convert, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)([_map(kind, convert, item) for item in value])
    return value


def _refuse_host_operands(op, args, kwargs):
    if op.overloadpacket in _INDEXING and isinstance(args[0], Sim):
        args = (args[0], *args[2:])  # Host indices are allowed.
    scalars_allowed = torch.Tag.pointwise in op.tags or op.overloadpacket in _TAKE_CPU_SCALARS
    outputs = [kwargs.get("out"), args[0] if args and op._schema.is_mutable else None]
    operands = []
    _map((torch.Tensor, torch.Generator), operands.append, (args, kwargs))
    for operand in operands:
        on_host = isinstance(operand, torch.Tensor) and not isinstance(operand, Sim)
        if on_host and (operand.dim() or not scalars_allowed or any(operand is o for o in outputs)):
            raise RuntimeError(f"Expected all tensors to be on the same device in {op}")
        if isinstance(operand, torch.Generator):
            raise RuntimeError(f"A CPU generator cannot be used on the device in {op}")


def _dispatch(op, *args, **kwargs):
    if not rules["linalg"] and op.overloadpacket in _LINALG:
        raise NotImplementedError(f"This device has no kernel for {op}")
    if op is aten._foreach_copy_.default:
        assert len({tensor.dtype for tensor in args[0]}) == 1, "older CUDA kernels corrupt these"
        launches.append(op)
        return op(*_map(Sim, lambda tensor: tensor.inner, args))
    if not (op.is_view or "empty" in op.__name__):
        launches.append(op)
    copying, downloading = op is aten.copy_.default, kwargs.get("device") == CPU
    if copying and not isinstance(args[1], Sim):
        uploads.append(args[1].numel())
    if not (copying or downloading):
        _refuse_host_operands(op, args, kwargs)
    waits = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & set(op.tags)
    if op.overloadpacket in _INDEXING:
        waits = any(index is not None and index.dtype == torch.bool for index in args[1])
    if (copying and not isinstance(args[0], Sim)) or (downloading and op is aten._to_copy.default):
        reads.append(args[0].numel())
    elif waits or op.overloadpacket in _SYNCHRONISE:
        reads.append(1)

    inner_args, inner_kwargs = _map(Sim, lambda tensor: tensor.inner, (args, kwargs))
    if "device" in inner_kwargs:
        inner_kwargs["device"] = CPU
    if rules.get("tf32"):
        inner_args = tf32.operands(op, inner_args)
    result = _own.get(op, op)(*inner_args, **inner_kwargs)
    if copying or downloading:
        return args[0] if copying else result
    result = _map(torch.Tensor, Sim, result)
    if op.is_view or op._schema.is_mutable:
        return return_and_correct_aliasing(op, args, kwargs, result)
    return result


@contextmanager
def kernels(**functions):
    """Give the device kernels of its own for these operations."""
    with torch.library._scoped_library("aten", "IMPL") as library:
        for name, function in functions.items():
            _own[getattr(aten, name).default] = function
            library.impl(name, function, "PrivateUse1")
        try:
            yield
        finally:
            _own.clear()


def install():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend("sim")
    fallback, library = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    fallback.fallback(_dispatch, "PrivateUse1")  # For factories, which get no Sim argument.
    library.impl(
        "_copy_from",
        lambda source, target, non_blocking=False: _dispatch(aten.copy_.default, target, source),
        "PrivateUse1",
    )
    library.impl(
        "_local_scalar_dense",
        lambda tensor: _dispatch(aten._local_scalar_dense.default, tensor),
        "PrivateUse1",
    )
    _registrations.extend([fallback, library])
    return torch.device("sim:0")
