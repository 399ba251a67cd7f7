"""Small models with the same weights and data in any dtype and on any device."""

import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

F32, F64 = torch.float32, torch.float64


class Recurrent(nn.Module):
    def __init__(self, kind, dropout=0.0):
        super().__init__()
        self.rnn = kind(8, 8, 2, dropout=dropout, batch_first=True)
        self.head = nn.Linear(8, 1)

    def forward(self, x):
        return self.head(self.rnn(x)[0][:, -1])


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.mix, self.head = nn.Linear(8, 24), nn.Linear(8, 1)

    def forward(self, x):
        heads = self.mix(x)[:, None].chunk(3, -1)
        return self.head(nn.functional.scaled_dot_product_attention(*heads).mean((1, 2)))


MODELS = {
    "perceptron": lambda: nn.Sequential(
        nn.Flatten(), nn.Linear(32, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1)
    ),
    "convolution": lambda: nn.Sequential(
        nn.Conv1d(4, 8, 3), nn.Tanh(), nn.Conv1d(8, 8, 3), nn.Tanh(), nn.Flatten(), nn.Linear(32, 1)
    ),
    "RNN": lambda: Recurrent(nn.RNN),
    "LSTM": lambda: Recurrent(nn.LSTM),
    "attention": Attention,
}


class Fit:
    """A model, and 64 sequences of 4 vectors with a target each."""

    def __init__(self, build, device="cpu", dtype=F64):
        torch.manual_seed(0)
        self.build, self.model = build, build().to(dtype).to(device)
        x = torch.randn(64, 4, 8)
        self.x, self.y = (t.to(dtype).to(device) for t in (x, x[:, -1, :2].sum(1, True).tanh()))
        self.params = list(self.model.parameters())

    def residuals(self):
        return self.model(self.x).to(self.y.dtype) - self.y

    def loss(self):
        return self.residuals().square().sum()

    def vector(self):
        return parameters_to_vector(self.params).detach().cpu().double()

    def exact(self):
        """A twin with these weights, on the CPU in float64."""
        twin = Fit(self.build)
        for own, theirs in zip(twin.params, self.params, strict=True):
            own.data.copy_(theirs.detach().cpu())
        return twin


class Curve:
    """A decay with one minimum. `p` is its size, rate and offset."""

    def __init__(self, device="cpu", dtype=F64):
        t = torch.linspace(0, 4, 32, dtype=F64)
        y = 3 * (-0.8 * t).exp() + 0.5 + (7 * t).sin() / 20
        self.t, self.y = (v.to(dtype).to(device) for v in (t, y))
        self.p = torch.tensor([2.0, 1.0, 0.2], dtype=dtype).to(device).requires_grad_()

    def rows(self, p, y):
        return p[..., :1] * (-p[..., 1:2] * self.t).exp() + p[..., 2:] - y

    def residuals(self):
        return self.rows(self.p, self.y)

    def loss(self):
        return self.residuals().square().sum()
