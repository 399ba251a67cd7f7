"""What kind of model a run has, and so which steps it begins with."""

from __future__ import annotations

from typing import NamedTuple

from ..core.report import warn
from ..core.run import Run
from ..geometry.layers import is_network
from .computed import computed_weights
from .direct import is_small
from .residuals import Residuals
from .sparse.ease import is_easy
from .systems import FEW
from .workspace import Workspace

_LARGE = 1000
"""With more unknowns than this, a fit's first Jacobian costs more than an easy fit does in all."""

_NOT_SPARSE = (
    "Sparse Jacobians are not supported under DistributedDataParallel, so this fit takes dense "
    "steps, which may be far slower. If its Jacobian is sparse, give one process all the data, and "
    "pass process_group=False."
)


class Beginning(NamedTuple):
    """Networks and easy large fits begin with quasi-Newton steps, and all others with Jacobians."""

    is_network: bool
    is_easy: bool
    may_be_sparse: bool
    is_small: bool

    @classmethod
    def of(cls, run: Run, budget: int | None) -> Beginning:
        """From the graph at the best point. Weights that are computed may be fields after all."""
        space, residuals = run.space, run.oracle.traced(run.best)
        has_layers, is_alone = is_network(space.shapes), space.ranks.size == 1
        if not isinstance(residuals, Residuals):
            return cls(has_layers, False, False, False)
        residuals.warn_of_underflow(run.best.f)
        params = run.oracle.flat.params
        graph = residuals.graph(params)
        has_layers &= graph.has_layers(params)
        matrices = sum(not weight.is_bias for weight in computed_weights(graph, params))
        is_large_fit = not has_layers and matrices < 2 and space.dimension > _LARGE
        if is_large_fit and graph.gathered and not is_alone:
            warn(_NOT_SPARSE)
        # The weights of matrix products alone have rows as full as the data, and are quickly read.
        is_linear = not graph.unknown and all(
            use.inputs for own in graph.uses.values() for use in own
        )
        may_be_sparse = is_alone and not (has_layers or is_linear) and space.dimension > FEW
        workspace = Workspace.near(space.device, budget, space.ranks)
        easy = is_large_fit and may_be_sparse and is_easy(run, residuals, workspace)
        small = is_small(residuals, graph, space.dimension, workspace)
        return cls(has_layers or matrices > 1, easy, may_be_sparse, small)
