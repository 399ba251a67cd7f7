"""The trainable parameters, seen as one real vector."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..internals import copy_all, joined, views_like
from .overlap import check_disjoint
from .ranks import local

_DTYPES = (
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
    *(torch.complex64, torch.complex128),
)


def check_parameter(param: Tensor, name: str) -> None:
    """Refuse a tensor that cannot be part of a flat vector."""
    if param.dtype not in _DTYPES:
        raise ValueError(
            f"Parameter {name} has dtype {param.dtype}, but parameters must be floating-point "
            "(16 bits or more) or complex. Convert it, or leave it out of the optimizer."
        )
    if param.layout != torch.strided:
        raise ValueError(
            f"Parameter {name} is sparse ({param.layout}), but parameters must be dense. "
            "Use .to_dense(); sparse gradients are fine."
        )


class FlatView:
    """Copies between parameters and flat vectors, in logical order whatever the strides.

    A complex entry is two reals. Frozen parameters are left out, unless all are frozen: then the
    closure must be assigning `.grad` by hand. Vectors are float64 if any parameter is, else
    float32, and hold this rank's shard of a sharded parameter.
    """

    def __init__(self, params: Iterable[Tensor], names: Mapping[int, str] | None = None) -> None:
        params = list(params)
        distinct = list({id(param): param for param in params}.values())
        self.indices = [i for i, p in enumerate(distinct) if p.requires_grad]
        self.indices = self.indices or list(range(len(distinct)))
        self.params = [distinct[i] for i in self.indices]
        self.names = [(names or {}).get(id(distinct[i]), i) for i in self.indices]
        """For messages: each parameter's name from `names`, by `id`, or else its index."""
        for name, param in zip(self.names, self.params, strict=True):
            if is_lazy(param):
                raise ValueError(
                    f"Parameter {name!r} is of a lazy module that the closure does not run, so it "
                    "has no shape. Run that module once first."
                )
        check_disjoint(self.params, self.names)
        own = [local(p) for p in self.params]
        self.shapes = [(*t.shape, 2) if t.is_complex() else tuple(t.shape) for t in own]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.dimension = sum(p.numel() * (1 + p.is_complex()) for p in self.params)
        if self.dimension == 0:
            raise ValueError("Every trainable parameter is empty: there is nothing to optimize.")
        precisions = [torch.finfo(dtype) for dtype in {p.dtype for p in self.params if p.numel()}]
        self.eps = max(precision.eps for precision in precisions)
        self.dtype = torch.float64 if any(f.bits == 64 for f in precisions) else torch.float32
        self.device = self.params[0].device
        self._rounds = self.eps != torch.finfo(self.dtype).eps
        self._plain = all(
            t is p and p.dtype is self.dtype and p.device == self.device
            for t, p in zip(own, self.params, strict=True)
        )
        self._is_vector = self.shapes == [(self.dimension,)]
        self._given, self._marks = params, _marks(params, self.params)
        self.grad_buffers: list[Tensor | None] | None = None
        """If set, `.grad` always has this memory, for a closure that refills it."""
        self.writes = 0
        """How often `write` has run. Each write makes autograd refuse the older graphs."""

    @property
    def layout(self) -> str:
        """Equal between two views when one's vectors mean the same in the other."""
        return f"{self.indices} {self.sizes} {self.dtype} {self.eps}"

    def is_of(self, params: Sequence[Tensor]) -> bool:
        """Whether a new view of `params` would surely equal this one."""
        return self._marks == _marks(params, self.params)

    def read(self) -> Tensor:
        """The parameters' values."""
        return joined(self.params) if self._plain else self.gather(self.params)

    def write(self, x: Tensor) -> Tensor:
        """Set the parameters to `x`, and return it as their dtypes rounded it."""
        self.scatter(x, self.params)
        self.writes += 1
        return self.read() if self._rounds else x

    def grads(self) -> list[Tensor | None]:
        """Each parameter's `.grad`."""
        return [param.grad for param in self.params]

    def reached(self) -> list[bool]:
        """Which parameters have a `.grad`."""
        return [param.grad is not None for param in self.params]

    def clear_grads(self) -> None:
        """Drop each parameter's `.grad`, or zero its buffer."""
        for param, buffer in zip_longest(self.params, self.grad_buffers or ()):
            param.grad = None if buffer is None else buffer.zero_()

    def write_grads(self, gradient: Tensor, reached: Sequence[bool]) -> None:
        """Give the parameters that the loss reaches a copy of their part of `gradient`."""
        grads = [
            torch.empty_like(param, dtype=getattr(param, "grad_dtype", None))
            if buffer is None
            else buffer
            for param, buffer in zip_longest(self.params, self.grad_buffers or ())
        ]
        self.scatter(gradient, grads)
        for param, grad, used in zip(self.params, grads, reached, strict=True):
            param.grad = grad if used else None

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """A copy of `vector` as tensors like the parameters."""
        tensors = [torch.empty_like(param) for param in self.params]
        self.scatter(vector, tensors)
        return tensors

    def gather(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A new vector from tensors like the parameters. None stands for zeros."""
        dtype = self.dtype
        if self._plain:
            dense = [t for t in tensors if t is not None and t.dtype is dtype and not t.is_sparse]
            if len(dense) == len(tensors):
                return joined(dense)
        zero = torch.zeros(1, dtype=dtype, device=self.device)
        pieces = zip(tensors, self.sizes, strict=True)
        return joined([zero.expand(n) if t is None else self._as_plain(t) for t, n in pieces])

    def scatter(self, vector: Tensor, tensors: Sequence[Tensor]) -> None:
        """Copy `vector` into tensors like the parameters."""
        if self._plain and self._is_vector:
            tensors[0].copy_(vector)
            return None
        if self._plain:
            return copy_all(list(tensors), views_like(vector, tensors))
        targets, sources = [local(tensor) for tensor in tensors], []
        for target, piece in zip(targets, vector.split_with_sizes(self.sizes), strict=True):
            values = torch.complex(piece[0::2], piece[1::2]) if target.is_complex() else piece
            sources.append(values.view_as(target))
        copy_all(targets, sources)

    def _as_plain(self, tensor: Tensor) -> Tensor:
        piece = local(tensor).to_dense()
        if piece.is_complex():
            piece = torch.view_as_real(piece.resolve_conj())
        return piece.to(self.device, self.dtype)


def _marks(given: Sequence[Tensor], used: Sequence[Tensor]) -> list[object]:
    """What `is_of` compares. A view keeps the `given` tensors alive, so no id is used again."""
    layouts = [(t.data_ptr(), t.shape, t.stride(), t.dtype, t.device) for t in map(local, used)]
    return [[(id(param), param.requires_grad) for param in given], layouts]
