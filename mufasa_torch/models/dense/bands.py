"""The covariance among the training rows, of which little more than one triangle is computed."""

from itertools import pairwise

import torch
from torch import Tensor

from mufasa_torch.models.dense.covariance import Anchors, Covariance, Features, Terms
from mufasa_torch.numerics.device import is_on_host
from mufasa_torch.numerics.workspace import Workspace

# On a CPU, a thinner band costs more in operations than it saves in entries.
_BAND_ROWS = 200


class Bands:
    """The terms of `R` for `b` vectors, in bands of rows that start at the diagonal.

    Attributes:
        R: `b x n x n`, without noise. Only its upper triangle is set.
    """

    def __init__(
        self,
        covariance: Covariance,
        points: Features,
        anchors: Anchors,
        with_slope: bool,
        memory: Workspace,
    ) -> None:
        b, n = points.source.shape[:2]
        count = max(1, round(n / _BAND_ROWS)) if is_on_host(points.source) else 1
        self.R = memory.take("R", (b, n, n))
        self._rows = [slice(*ends) for ends in pairwise(n * i // count for i in range(count + 1))]
        self._terms: list[Terms] = []
        for band, rows in enumerate(self._rows):
            own, later, total = points, anchors, self.R
            if count > 1:
                own = Features(*(part[:, rows] for part in points))
                later, total = anchors.after(rows.start), self.R[:, rows, rows.start :]
            self._terms.append(covariance.terms(own, later, with_slope, memory.part(band)))
            covariance.total(self._terms[-1], own, later, out=total)

    def weigh(self, W: Tensor) -> None:
        """Multiply the terms by a symmetric `b x n x n` matrix, entry by entry."""
        for rows, (value, slope, detail) in zip(self._rows, self._terms, strict=True):
            weights = W.unsqueeze(1) if len(self._rows) == 1 else W[:, None, rows, rows.start :]
            value.mul_(weights)
            if slope is not None and slope is not value:
                slope.mul_(weights)
            if detail is not None:
                detail.mul_(weights)

    def times(self, field: str, thin: Tensor, folded: bool = False) -> Tensor:
        """The `b x k x terms x n` product of `b x k x n` rows with a field of `Terms`.

        With `folded`, the entries above the diagonal count twice and those below it not at all.
        That is half the work, and keeps the total of anything that is symmetric in two rows.
        """
        bands = [getattr(terms, field) for terms in self._terms]
        if len(bands) == 1:
            return _each_times(bands[0], thin)
        products = []
        for rows, band in zip(self._rows, bands, strict=True):
            later = thin[..., rows.stop :]
            columns = torch.cat([thin[..., rows], 2 * later if folded else later], dim=-1)
            products.append(_each_times(band, columns))
        product = torch.cat(products, dim=-1)
        for rows, band in zip(self._rows[:-1], () if folded else bands, strict=False):
            beyond = band[..., rows.stop - rows.start :]
            product[..., rows.stop :] += (thin[:, None, :, rows] @ beyond).transpose(1, 2)
        return product


def _each_times(terms: Tensor, thin: Tensor) -> Tensor:
    """Contract `b x terms x n x m` with `b x k x m`, as one product for each of the `b`."""
    # With the thin matrix first, BLAS is up to twice as fast.
    return torch.bmm(thin, terms.flatten(1, 2).mT).view(*thin.shape[:2], *terms.shape[1:3])
