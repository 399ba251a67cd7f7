"""TF32 for devices that lack it: float32 operands lose 13 bits, while torch's switches allow it."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_PRODUCTS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2)}
_CONVOLUTIONS = {"convolution": (0, 1), "convolution_backward": (0, 1, 2)}


def _is_on(switch, older):
    return (
        switch.fp32_precision == "tf32" if hasattr(switch, "fp32_precision") else older.allow_tf32
    )


def operands(op, args):
    """The arguments as a GPU's kernel would see them."""
    name, matmul, cudnn = (
        op.overloadpacket.__name__,
        torch.backends.cuda.matmul,
        torch.backends.cudnn,
    )
    if name in _PRODUCTS and _is_on(matmul, matmul):
        positions = _PRODUCTS[name]
    elif name in _CONVOLUTIONS and _is_on(getattr(cudnn, "conv", None), cudnn):
        positions = _CONVOLUTIONS[name]
    else:
        return args
    return [_rounded(arg) if i in positions else arg for i, arg in enumerate(args)]


def _rounded(tensor):
    if tensor.dtype != torch.float32:
        return tensor
    bits = tensor.clone(memory_format=torch.contiguous_format).view(torch.int32)
    return ((bits + 0x1000) & -0x2000).view(torch.float32)


class OnTheCpu(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return op(*operands(op, args), **(kwargs or {}))
