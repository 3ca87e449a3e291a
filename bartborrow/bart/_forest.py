"""The stored trees of one chain."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.stored import record
from bartborrow.bart._kernels.predictor import RULE_LAYOUT, Evaluator, lone_sums

LEAF, CUT_BITS, MISSING_LEFT_BIT, CATEGORICAL_BIT, COLUMN_SHIFT = RULE_LAYOUT
MOST_COLUMNS = 2 ** (31 - COLUMN_SHIFT)


@record
class Forest(NamedTuple):
    """Trees, draw after draw. A shape is stored once for all the consecutive draws that share it.

    Attributes
    ----------
    sizes : ndarray of shape (n_draws, n_trees)
        The number of nodes in a tree's new shape, or 0 if it is that of the draw before.
    rules : ndarray of shape (sizes.sum(),)
        The new shapes' nodes, in preorder. A leaf is -1. In a split, bits 0 to 7 are the cut, bit 8
        sends missing values left, bit 9 marks a categorical column, and the rest is the column.
    subsets : ndarray of shape (n_categorical_rules, 32)
        For each categorical rule in turn, a bit for each bin that goes left.
    values : ndarray of shape (n_leaves,)
        Every tree's leaves in every draw, in preorder and in fixed point.
    """

    sizes: NDArray[np.uint8]
    rules: NDArray[np.int32]
    subsets: NDArray[np.uint8]
    values: NDArray[np.int32]

    @classmethod
    def join(cls, parts: Sequence["Forest"]) -> "Forest":
        """The draws of the parts, one after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def write_sums(self, bins: NDArray[np.uint8], out: NDArray[np.float64]) -> None:
        """Put each draw's sum of trees in `out`, of shape (n_draws, n_rows)."""
        if len(out) != len(self.sizes):
            raise ValueError("The stored trees are damaged. Fit the model again.")
        if out.shape[1] == 1:
            out[:, 0] = lone_sums(self, bins)
        else:
            Evaluator(self, bins, out.shape[1]).write(out[:, None])

    def shape_numbers(self) -> NDArray[np.intp]:
        """Which of the stored shapes each tree has in each draw, shape (n_draws, n_trees)."""
        is_new = self.sizes > 0
        numbers = np.cumsum(is_new).reshape(is_new.shape) - 1
        return np.maximum.accumulate(np.where(is_new, numbers, 0), axis=0)

    def split_counts(self, n_columns: int) -> NDArray[np.float64]:
        """The splits on each column, in all the draws together."""
        sizes = self.sizes[self.sizes > 0]
        lifetimes = np.repeat(np.bincount(self.shape_numbers().ravel()), sizes)
        is_split = self.rules != LEAF
        columns = self.rules[is_split] >> COLUMN_SHIFT
        return np.bincount(columns, lifetimes[is_split], n_columns).astype(np.float64)

    def spell_out(self, shapes: NDArray[np.intp]) -> "Forest":
        """A forest without values, in which every one of the numbered shapes is stored anew."""
        sizes = self.sizes[self.sizes > 0].astype(np.intp)
        nodes = _ranges((np.cumsum(sizes) - sizes)[shapes.ravel()], sizes[shapes.ravel()])
        has_subset = (self.rules != LEAF) & (self.rules & CATEGORICAL_BIT > 0)
        subsets = self.subsets[(np.cumsum(has_subset) - 1)[nodes[has_subset[nodes]]]]
        return Forest(sizes[shapes].astype(np.uint8), self.rules[nodes], subsets, self.values[:0])

    def select(self, draws: NDArray[np.intp]) -> "Forest":
        """The given draws, each with all of its shapes stored."""
        shapes = self.shape_numbers()
        n_leaves = ((self.sizes[self.sizes > 0].astype(np.intp) + 1) // 2)[shapes].sum(axis=1)
        leaves = _ranges((np.cumsum(n_leaves) - n_leaves)[draws], n_leaves[draws])
        return self.spell_out(shapes[draws])._replace(values=self.values[leaves])


def prior_forests(
    shapes: Forest, n_draws: int, n_trees: int, leaf_sd: float, rng: np.random.Generator
) -> Iterator[Forest]:
    """Draws from the prior, a few at a time: trees picked from `shapes`, with new leaves."""
    at_once = max(1, 2**17 // n_trees)
    for start in range(0, n_draws, at_once):
        picks = rng.integers(shapes.sizes.size, size=(min(at_once, n_draws - start), n_trees))
        forest = shapes.spell_out(picks)
        values = rng.normal(0, leaf_sd, np.count_nonzero(forest.rules == LEAF))
        yield forest._replace(values=np.rint(values).astype(np.int32))


def _ranges(starts: NDArray[np.intp], lengths: NDArray[np.intp]) -> NDArray[np.intp]:
    """The ranges from each start, joined."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
