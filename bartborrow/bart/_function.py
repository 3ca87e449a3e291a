"""One fitted function: its chains, and its draws at new rows."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.arrays import Floats
from bartborrow._core.stored import record
from bartborrow._models.encoding import Encoded
from bartborrow.bart._binning import Binner
from bartborrow.bart._chain import Chain
from bartborrow.bart._forest import Forest, prior_forests
from bartborrow.bart._kernels.merged import MergedTrees
from bartborrow.bart._kernels.predictor import Evaluator, add_linear, lone_sums
from bartborrow.bart._linear import LinearDesign
from bartborrow.bart._terms import TermDesign, TermsPrior
from bartborrow.bart._trend import TrendPrior

# Rows go to the kernel in blocks whose sums stay in the first-level cache.
_BLOCK_ROWS = 4096
# A tile of hazards stays in the second-level cache.
_TILE_VALUES = 2**16
# Merging the trees takes about as long as going through them for this many rows, one at a time.
_ROWS_A_MERGE = 7


class TreeTotals:
    """Rows' sums over all the trees and draws, which are integers and so the same either way.

    The first few rows go through the stored trees. Once that has cost as much as merging the trees
    would, they are merged, and every later row is far quicker.
    """

    def __init__(self, chains: list[Chain]) -> None:
        self.chains, self._n_rows = chains, 0
        self._merged: MergedTrees | None = None

    def at(self, bins: NDArray[np.uint8], n_rows: int) -> NDArray[np.int64]:
        """For a block of binned rows."""
        forests = [chain.forest for chain in self.chains]
        self._n_rows += n_rows
        if self._n_rows <= _ROWS_A_MERGE:
            rows = (bins[:, i : i + 1].repeat(32, axis=1) for i in range(n_rows))
            return np.array([sum(lone_sums(f, row).sum() for f in forests) for row in rows])
        self._merged = self._merged or MergedTrees(forests, len(bins))
        return self._merged.totals(bins, n_rows)


@record
class SumOfTrees(NamedTuple):
    """``intercept + step * (sum of trees + any source's terms + any trend)``.

    Its methods take the fit's binner, and its design, which is None if there are no terms.
    `linear` has the columns of the trend, if there is one.
    """

    intercept: float
    step: float
    leaf_sd: float
    chains: list[Chain]
    prior_shapes: Forest
    terms: TermsPrior | None
    trend: TrendPrior | None = None
    linear: LinearDesign | None = None

    @property
    def n_draws(self) -> int:
        """In all the chains together."""
        return sum(len(chain.variances) for chain in self.chains)

    def draws(self, encoded: Encoded, binner: Binner, design: TermDesign | None) -> Floats:
        """Posterior draws, shape (n_draws, n_rows)."""
        sums = self._sum_trees((chain.forest for chain in self.chains), encoded, binner)
        self.add_terms(sums, encoded, design)
        if self.trend is not None:
            self._add_trend(sums, self.trend_draws()[:, 1:], encoded)
        return sums

    def mean(
        self, trees: TreeTotals, encoded: Encoded, binner: Binner, design: TermDesign | None
    ) -> Floats:
        """The mean of `draws`, without holding them."""
        totals = np.empty(len(encoded), dtype=np.int64)
        for rows, bins in _binned_blocks(encoded, binner):
            totals[rows] = trees.at(bins, rows.stop - rows.start)
        mean = self.intercept + self.step * (totals / self.n_draws)
        if design is not None:
            design.add_terms(mean[None], self._coefficients(design).mean(axis=0)[None], encoded)
        if self.trend is not None:
            coefficients = self.trend_draws()[:, 1:].mean(axis=0, keepdims=True)
            for start in range(0, len(encoded), _BLOCK_ROWS):
                rows = slice(start, start + _BLOCK_ROWS)
                self._add_trend(mean[None, rows], coefficients, encoded[rows])
        return mean

    def prior_draws(
        self, encoded: Encoded, binner: Binner, design: TermDesign | None, rng: np.random.Generator
    ) -> Floats:
        """Prior draws, shape (n_draws, n_rows)."""
        sums = self._sum_trees(self.prior_trees(rng), encoded, binner)
        if self.trend is not None and self.trend.leaf_sd is not None:
            stretch = self.trend.draw_leaf_sds(self.n_draws, rng) / self.leaf_sd
            sums = self.intercept + stretch[:, None] * (sums - self.intercept)
        if self.trend is not None:
            self._add_trend(sums, self.trend.draw_coefficients(self.n_draws, rng), encoded)
        if design is not None:
            design.add_terms(sums, self._coefficients(design, rng), encoded)
        return sums

    def prior_trees(self, rng: np.random.Generator) -> Iterator[Forest]:
        """As many draws of the trees from the prior as there are from the posterior."""
        n_trees = self.chains[0].forest.sizes.shape[1]
        return prior_forests(self.prior_shapes, self.n_draws, n_trees, self.leaf_sd, rng)

    def trend_draws(self) -> Floats:
        """Each draw's leaf SD, intercept and slopes, in steps, shape (n_draws, 2 + n_columns)."""
        return np.concatenate([chain.trend for chain in self.chains]).reshape(self.n_draws, -1)

    def _add_trend(self, sums: Floats, coefficients: Floats, encoded: Encoded) -> None:
        assert self.linear is not None
        coefficients = self.step * coefficients
        sums += coefficients[:, :1]
        add_linear(sums, coefficients[:, 1:], self.linear.transform(encoded.covariates))

    def add_terms(self, sums: Floats, encoded: Encoded, design: TermDesign | None) -> None:
        """Add the posterior draws of the sources' terms to `sums`."""
        if design is not None:
            design.add_terms(sums, self._coefficients(design), encoded)

    def _coefficients(self, design: TermDesign, rng: np.random.Generator | None = None) -> Floats:
        """Their posterior draws, or with `rng` their prior ones: (n_draws, n_sources, width)."""
        assert self.terms is not None
        if rng is None:
            beta = np.concatenate([chain.terms for chain in self.chains])
        else:
            beta = self.terms.draw(self.n_draws, design.width, rng)
        return self.step * self.terms.scale * beta.reshape(self.n_draws, -1, design.width)

    def _sum_trees(self, forests: Iterable[Forest], encoded: Encoded, binner: Binner) -> Floats:
        sums = sum_trees(forests, self.n_draws, encoded, binner)
        sums *= self.step
        sums += self.intercept
        return sums


def sum_trees(forests: Iterable[Forest], n_draws: int, encoded: Encoded, binner: Binner) -> Floats:
    """The forests' draws one after another, in fixed-point steps, shape (n_draws, n_rows)."""
    blocks = list(_binned_blocks(encoded, binner))
    sums, first = np.empty((n_draws, len(encoded))), 0
    for forest in forests:
        for rows, bins in blocks:
            forest.write_sums(bins, sums[first : first + len(forest.sizes), rows])
        first += len(forest.sizes)
    if first != len(sums):
        raise ValueError("The stored trees are damaged. Fit the model again.")
    return sums


def sum_trees_by_interval(
    forests: Iterable[Forest],
    patients: Encoded,
    binner: Binner,
    n_intervals: int,
    step: float = 1.0,
    offset: float = 0.0,
) -> Iterator[tuple[slice, Floats]]:
    """A few draws at a time of ``sum * step + offset``, of shape (n_draws, n_intervals, n_rows).

    The binner has one more covariate than the patients, which is the interval's number.
    """
    n_rows, time = patients.covariates.shape
    rows = Encoded(np.column_stack([patients.covariates, np.zeros(n_rows)]), patients.source)
    bins = binner.transform(rows, slice(n_rows), n_rows + -n_rows % 32)
    column, cuts = -1, []
    if time in binner.covariates:
        column, cuts = len(binner.covariates) - 1, np.asarray(binner.cuts[-1]).tolist()
    first = 0
    for forest in forests:
        evaluator = Evaluator(forest, bins, n_rows, n_intervals, column, cuts)
        for draws in tile_draws(len(forest.sizes), n_intervals * n_rows):
            sums = np.empty((draws.stop - draws.start, n_intervals, n_rows))
            evaluator.write(sums, step, offset)
            yield slice(first, first + len(sums)), sums
            first += len(sums)


def tile_draws(n_draws: int, values_per_draw: int) -> list[slice]:
    """Runs of draws whose values stay in the cache."""
    size = max(1, _TILE_VALUES // values_per_draw)
    return [slice(start, min(start + size, n_draws)) for start in range(0, n_draws, size)]


def _binned_blocks(encoded: Encoded, binner: Binner) -> Iterator[tuple[slice, NDArray[np.uint8]]]:
    for start in range(0, len(encoded), _BLOCK_ROWS):
        rows = slice(start, min(start + _BLOCK_ROWS, len(encoded)))
        n_rows = rows.stop - start
        yield rows, binner.transform(encoded[rows], slice(n_rows), n_rows + -n_rows % 32)
