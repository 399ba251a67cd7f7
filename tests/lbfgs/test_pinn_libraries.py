"""The real DeepXDE and neurodiffeq."""

import numpy as np
import pytest
import torch

from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton

pytestmark = [
    pytest.mark.xdist_group("pinns"),
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.usefixtures("with_deepxde"),
]


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.slow
def test_deepxde_ends_by_itself(inverse):
    import deepxde as dde

    dde.config.set_random_seed(0)
    dde.optimizers.set_LBFGS_options(gtol=1e-4)
    rate, domain = dde.Variable(0.3) if inverse else 2.0, dde.geometry.Interval(0, 1)
    seen = np.linspace(0, 1, 5 if inverse else 1)[:, None]
    data = dde.data.PDE(
        domain,
        lambda x, y: dde.grad.jacobian(y, x) + rate * y,
        [dde.icbc.PointSetBC(seen, np.exp(-2 * seen))],
        num_domain=16,
    )
    model = dde.Model(data, dde.nn.FNN([1, 8, 1], "tanh", "Glorot uniform"))
    model.compile("L-BFGS", external_trainable_variables=[rate] if inverse else None)
    model.opt = LBFGS(model.opt.param_groups)
    _, state = model.train(verbose=0)
    assert model.opt.done
    assert state.step < 1000
    assert model.predict([[0.6]]).item() == pytest.approx(np.exp(-1.2), abs=5e-3)
    assert float(rate) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("make", [LBFGS, GuardedQuasiNewton, GuardedAGD])
def test_neurodiffeq(make):
    from neurodiffeq import diff
    from neurodiffeq.conditions import IVP
    from neurodiffeq.networks import FCNN
    from neurodiffeq.solvers import Solver1D

    net = FCNN(hidden_units=(8,))
    solver = Solver1D(
        lambda u, t: [diff(u, t) + u],
        [IVP(0, 1)],
        t_min=0,
        t_max=1,
        nets=[net],
        optimizer=make(net.parameters()),
    )
    solver.fit(5, tqdm_file=None)
    assert solver.get_solution()(torch.tensor([0.5])).item() == pytest.approx(
        np.exp(-0.5), abs=5e-3
    )
