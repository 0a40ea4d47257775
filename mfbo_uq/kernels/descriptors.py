"""Tables of descriptors: of a category's levels, or of a pool's candidates."""

import math

import torch
from torch import Tensor

_CHUNK = 2048  # Rows that are widened to floats at a time.
_SAMPLE = 512  # Rows that stand for a table.
_MOST_WEIGHTS = 256  # A pool's table with more columns is an embedding, and has one weight.


class DescriptorTable:
    """Numbers are standardised, and bits are compared by Tanimoto's distance."""

    def __init__(self, table: Tensor) -> None:
        self.table = table
        step = math.ceil(len(table) / _SAMPLE)
        self._some = torch.arange(0, len(table), step, device=table.device)
        self._is_bits = not table.is_floating_point() and bool(table.max() <= 1)
        self.is_whole = self._is_bits or table.shape[1] > _MOST_WEIGHTS
        spread, self._centre = torch.std_mean(table[self._some].double(), dim=0, correction=0)
        self._spread, self._typical = spread.where(spread > 0, 1.0), 1.0
        self._typical = float(self.distances(self._some, self._some).mean()) or 1.0

    def _vectors(self, index: Tensor) -> Tensor:
        rows = self.table[index]
        return rows.float() if self._is_bits else (rows - self._centre) / self._spread

    def features(self, index: Tensor) -> Tensor:
        """Scaled so that two rows at random lie a squared distance of 1 apart."""
        return self._vectors(index).double() / math.sqrt(self._typical)

    def components(self, count: int) -> Tensor:
        """Each row's leading principal components, scaled to lie within -1 to 1."""
        every = torch.arange(len(self.table), device=self.table.device)
        sample = self._vectors(self._some).double()
        axes = torch.linalg.svd(sample - sample.mean(dim=0), full_matrices=False).Vh[:count]
        found = torch.cat([self._vectors(part).double() @ axes.T for part in every.split(_CHUNK)])
        found -= found.mean(dim=0)
        return found / found.abs().max().clamp_min(1e-12)

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        """Squared distances between rows of the table, 1 on average."""
        right, parts = self._vectors(b), []
        for chunk in a.split(_CHUNK, dim=-1):
            left = self._vectors(chunk)
            shared = (left @ right.mT).double()
            own = [v.sum(-1) if self._is_bits else v.square().sum(-1) for v in (left, right)]
            gap = (own[0].double()[..., None] + own[1][..., None, :] - 2 * shared).clamp_min(0)
            parts.append(gap / (gap + shared).clamp_min(1) if self._is_bits else gap)
        return torch.cat(parts, dim=-2) / self._typical
