"""What a Gauss-Newton step needs to know of J. `Jacobian` is the dense kind."""

from typing import Protocol

from torch import Tensor

from .residuals import Residuals
from .workspace import Workspace


class Linearisation(Protocol):
    """J at one point. It stays right when the parameters are written.

    Attributes:
        residuals: Those of this rank at that point, one for each row.
    """

    workspace: Workspace
    residuals: Tensor

    def arrange(self, residuals: Residuals) -> Tensor:
        """Any call's residuals as a vector, ordered and weighted as the rows are."""

    def times(self, vector: Tensor) -> Tensor:
        """Jv."""

    def transposed_times(self, vector: Tensor) -> Tensor:
        """Jᵀv, as the mean over the ranks."""

    def column_squares(self) -> Tensor:
        """The diagonal of JᵀJ, likewise."""
