"""The MNIST network on several processes, each with its own shard of the digits.

torchrun --nnodes 1 --nproc-per-node 2 examples/mnist_distributed.py
"""

from __future__ import annotations

import argparse
import os

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_guarded_agd import GuardedQuasiNewton, full_batch, minimize, problems


def train(calls: int, chunk_size: int, device: str) -> None:
    rank, ranks = dist.get_rank(), dist.get_world_size()
    features, labels = (t.tensor_split(ranks)[rank] for t in problems.mnist_features()[0])
    chunks = list(zip(features.split(chunk_size), labels.split(chunk_size), strict=True))
    model = DistributedDataParallel(problems.mnist(device=device).model)

    def chunk_loss(chunk: tuple[Tensor, Tensor]) -> Tensor:
        inputs, targets = (tensor.to(device) for tensor in chunk)
        return torch.nn.functional.cross_entropy(model(inputs), targets)

    closure = full_batch(chunk_loss, chunks, model=model)
    report = minimize(GuardedQuasiNewton(model.parameters()), closure, max_evals=calls)
    if rank == 0:
        print(report)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=300)
    parser.add_argument("--chunk", type=int, default=8192, help="examples in memory at once")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="cuda is untested")
    args = parser.parse_args()
    if "RANK" not in os.environ:
        parser.error(f"start this with torchrun:\n  {__doc__.splitlines()[-1]}")
    if args.device == "cuda":
        if not torch.cuda.is_available():
            parser.error("--device cuda: torch finds no CUDA device here")
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if args.device == "cuda" else "gloo")
    train(args.calls, args.chunk, args.device)

    # torch 2.6 can hang at the end while gloo frees the last tensors. This handle keeps them.
    barrier = dist.barrier(async_op=True)
    barrier.wait()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
