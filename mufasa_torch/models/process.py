"""What a `Snapshot` needs of a prior. `dense/` and `general/` each provide it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from mufasa_torch.models.columns import Columns
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.numerics.workspace import Workspace


class PriorMoments(NamedTuple):
    """The prior at `q` rows, or a function's derivatives in it."""

    cross: Tensor  # batch x q x m: R(rows, anchors)
    variance: Tensor  # batch x q x 1: the diagonal of R(rows, rows)
    trend: Tensor | None  # batch x q x 1, or None where it is zero


# Maps a function's derivatives in the prior at some rows to its gradient in those rows.
Pullback = Callable[[PriorMoments], Tensor]


class PriorProcess(Protocol):
    """A frozen Gaussian process in float64: `f = mean + scale * g`, with `g ~ GP(trend, R)`.

    `mean` and `scale` have one value for each source, so that `R` is of order one in any units.
    """

    @property
    def structure(self) -> Columns: ...

    @property
    def mean(self) -> Tensor:
        """`batch x sources`, or `batch x 1` where they share it."""

    @property
    def scale(self) -> Tensor:
        """`batch x sources`. It may be negative."""

    def noise(self) -> Tensor:
        """The `batch x sources` noise variance of `g`, apart from what is known."""

    def encode(self, X: Tensor) -> EncodedRows:
        """Prepare `batch x q x (d+1)` rows."""

    def anchors(self, points: EncodedRows) -> Any:
        """Prepare `points` for any number of covariances with other points."""

    def __call__(self, points: EncodedRows, others: EncodedRows) -> Tensor:
        """The `batch x q x m` matrix `R`."""

    def moments(self, points: EncodedRows, anchors: Any) -> PriorMoments:
        """All that a prediction at `points` needs of the prior."""

    def linearise(
        self, X: Tensor, anchors: Any, memory: Workspace, with_gradient: bool
    ) -> tuple[EncodedRows, PriorMoments, Pullback | None]:
        """`encode` and `moments` in inference mode and, if asked for, the way back to `X`.

        The rows are those of a search, so their ids are known to be valid.
        """
