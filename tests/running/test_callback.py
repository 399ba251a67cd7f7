"""What a callback does to the optimizer is either followed or named."""

import pytest
import torch

from tests.helpers import START, bowl, leaf
from tests.registry import GUARDED, over
from torch_guarded_agd import GuardedQuasiNewton, Status, minimize


@pytest.mark.parametrize("name", ["lower", "upper", "max_step", "tol", "weight_decay"])
def test_an_option_that_minimize_cannot_take_up_is_named(name):
    x = leaf(START)
    optimizer = GuardedQuasiNewton([x])

    def edit(_):
        optimizer.param_groups[0][name] = 0.3

    minimize(optimizer, lambda: bowl(x), callback=lambda _: edit(_) or True)
    optimizer = GuardedQuasiNewton([x])
    with pytest.warns(UserWarning, match=f"The callback has edited {name}"):
        minimize(optimizer, lambda: bowl(x), callback=edit)


@over(GUARDED)
def test_a_parameter_that_is_frozen_stays_where_it_is(make):
    x, y, frozen = leaf(START), leaf(START), []

    def freeze(report):
        if report.iterations == 2:
            frozen.append(y.requires_grad_(False).clone())

    report = minimize(make([x, y]), lambda: bowl(x) + bowl(y), callback=freeze)
    assert report.status is Status.CONVERGED
    assert torch.equal(y, frozen[0])
