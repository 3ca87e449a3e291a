"""A chain as a plain function of arrays and a seed, which threads, processes and Dask all run."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.chains import Monitor
from bartborrow._core.stored import record
from bartborrow._models.encoding import Encoded
from bartborrow.bart._binning import Binner
from bartborrow.bart._forest import Forest
from bartborrow.bart._kernels.sampler import TREE_BYTES, Sampler
from bartborrow.bart._linear import LinearDesign
from bartborrow.bart._priors import Prior
from bartborrow.bart._terms import TermDesign

# The kernel returns this often, so that Ctrl-C and the progress bar get their turn.
_BLOCK_SECONDS = 0.05
# Within one segment of rows, the weights differ by a factor of at most 2 to this power.
_WEIGHT_BITS = 6
# The prior's share of trees with a given property is then known to about 1.5 points.
_PRIOR_SHAPES = 1000


class Rows(NamedTuple):
    """Training rows as the kernel takes them: in segments, each padded to a multiple of 32.

    `segments` has a line for each: its first slot, the slot past its last row, and which error
    variance it has. The other arrays have zeros in the padding. `design` and `source` are for the
    sources' terms. `linear` has a trend's columns, up to the last row's slot.
    """

    bins: NDArray[np.uint8]
    columns: NDArray[np.int32]
    segments: NDArray[np.intp]
    outcome: NDArray[Any]
    weights: NDArray[np.float64] | None
    design: NDArray[np.float64] | None = None
    source: NDArray[np.int32] | None = None
    linear: NDArray[np.float64] | None = None


class Moves(NamedTuple):
    """What a sweep tries. Every choice leaves the posterior as it is.

    A visit to a tree tries a birth, and then deaths, with probability `birth`; or it shifts a rule,
    with probability `shift`. `learns` is whether it draws what a prior may leave to be learnt: the
    columns' split probabilities, and the leaves' scale.
    """

    birth: float
    shift: float
    learns: bool = True


# Births find the structure, so burn-in tries one at every visit; shifts there made smooth fits
# worse. A kept sweep makes one proposal a tree, on average.
BURNING = Moves(birth=1.0, shift=0.0)
SAMPLING = Moves(birth=0.45, shift=0.1)


class Schedule(NamedTuple):
    """How long a chain runs."""

    n_trees: int
    n_burn: int
    n_draws: int
    thin: int

    @property
    def n_sweeps(self) -> int:
        """With those of burn-in."""
        return self.n_burn + self.thin * self.n_draws


@record
class Chain(NamedTuple):
    """A chain's draws, and the state from which it can go on.

    `terms` holds the sources' coefficients, flat and draw after draw. It is empty without them.
    `trend` likewise holds the leaves' SD, the intercept and the slopes.
    """

    forest: Forest
    variances: NDArray[np.float64]
    terms: NDArray[np.float64]
    last_trees: Forest
    generator: NDArray[np.uint64]
    parameters: NDArray[np.float64]
    trend: NDArray[np.float64] = np.empty(0)


def arrange_rows(
    encoded: Encoded,
    binner: Binner,
    outcome: NDArray[Any],
    weights: NDArray[np.float64] | None,
    groups: NDArray[np.intp] | None = None,
    design: TermDesign | None = None,
    linear: LinearDesign | None = None,
) -> Rows:
    """Bin the rows, and sort them by error variance and by the size of their weights."""
    n_rows = len(outcome)
    slots: NDArray[np.intp] | slice = slice(n_rows)
    segments = np.array([[0, n_rows, 0]])
    if n_rows == 0:
        weights = None  # a stage whose classes never occurred keeps its prior
    elif weights is not None or groups is not None:
        weights = np.ones(n_rows) if weights is None else weights
        # A binary outcome's precision is its weight rounded up.
        exponents = np.frexp(np.ceil(weights) if outcome.dtype == np.uint8 else weights)[1]
        keys = ((exponents.max() - exponents) // _WEIGHT_BITS).astype(np.intp)
        n_classes = keys.max() + 1
        if groups is not None:
            keys += n_classes * groups
        found, sizes = np.unique(keys, return_counts=True)
        padding = -sizes % 32
        starts = np.cumsum(sizes + padding) - sizes - padding
        segments = np.column_stack([starts, starts + sizes, found // n_classes])
        slots = np.empty(n_rows, dtype=np.intp)
        shifts = np.repeat(np.cumsum(padding) - padding, sizes)
        slots[np.argsort(keys, kind="stable")] = np.arange(n_rows) + shifts
    n_slots = max(32, segments[-1, 1] + -segments[-1, 1] % 32)

    def place(values: NDArray[Any]) -> NDArray[Any]:
        placed = np.zeros((n_slots, *values.shape[1:]), dtype=values.dtype)
        placed[slots] = values
        return placed

    bins = binner.transform(encoded, slots, n_slots)
    placed_weights = None if weights is None else place(weights)
    rows = Rows(bins, binner.columns, segments, place(outcome), placed_weights)
    if linear is not None:
        columns = np.zeros((len(linear.slopes), segments[-1, 1]))
        columns[:, slots] = linear.transform(encoded.covariates)
        rows = rows._replace(linear=columns)
    if design is None:
        return rows
    source = place(encoded.source.astype(np.int32))
    return rows._replace(design=place(design.transform(encoded)), source=source)


def sweep_blocks(
    schedule: Schedule, phases: list[tuple[int, Moves]], done: int, block: int, monitor: Monitor
) -> Iterator[tuple[int, Moves, int]]:
    """Cut the sweeps still to come into short calls of a kernel, the first of at most `block`.

    `phases` has the sweep at which each kind of moves ends. It yields a call's number of sweeps,
    its moves and the first sweep to keep, or -1, and times the call to size the next.
    """
    while done < schedule.n_sweeps:
        end, moves = next(phase for phase in phases if done < phase[0])
        n_sweeps = min(block, end - done)
        first_kept = -1 if done < schedule.n_burn else (schedule.n_burn - 1 - done) % schedule.thin
        began = perf_counter()
        yield n_sweeps, moves, first_kept
        block = max(1, int(n_sweeps * _BLOCK_SECONDS / max(perf_counter() - began, 1e-4)))
        done += n_sweeps
        monitor.advance(n_sweeps)


def run_chain(
    rows: Rows,
    prior: Prior,
    schedule: Schedule,
    start: NDArray[np.uint64] | Chain,
    monitor: Monitor,
) -> Chain:
    """Run a chain from a seed, or lengthen an earlier one, until it has `n_draws` draws."""
    n_trees, n_burn, _, thin = schedule
    if isinstance(start, Chain):
        sampler = Sampler(rows, prior, n_trees, start.generator)
        sampler.restore(start.last_trees, start.generator, start.parameters)
        parts, variances, terms = [start.forest], [start.variances], [start.terms]
        done = n_burn + thin * len(start.variances)
    else:
        sampler = Sampler(rows, prior, n_trees, start)
        parts, variances, terms, done = [], [], [], 0
    total = schedule.n_sweeps
    # Learning the prior waits for the trees to grow. It would drop columns that they have not yet
    # found, and widen the leaves, which makes every later split harder to accept.
    phases = [(n_burn // 2, BURNING._replace(learns=False)), (n_burn, BURNING), (total, SAMPLING)]
    block = max(1, 10**8 // (n_trees * (rows.bins.shape[1] + 2000)))
    if prior.terms is not None or prior.trend is not None:
        block = 1  # many terms can cost more than the trees
    for n_sweeps, moves, first_kept in sweep_blocks(schedule, phases, done, block, monitor):
        variances.append(sampler.run(n_sweeps, moves, first_kept, thin))
        parts.append(Forest(*sampler.take_stored()))
    terms.append(sampler.take_terms())
    last_trees, generator, parameters = sampler.state()
    return Chain(
        Forest.join(parts),
        np.concatenate(variances),
        np.concatenate(terms),
        Forest(*last_trees),
        generator,
        parameters,
        np.append(start.trend if isinstance(start, Chain) else [], sampler.take_trend()),
    )


def draw_prior_shapes(rows: Rows, prior: Prior, seed: NDArray[np.uint64]) -> Forest:
    """Shapes from the prior, which depends on training rows that a fitted model does not keep."""
    sampler = Sampler(rows, prior._replace(terms=None, trend=None), 1, seed)
    sampler.store_prior_trees(_PRIOR_SHAPES)
    return Forest(*sampler.take_stored())


def bytes_needed(
    schedule: Schedule, n_rows: int, n_chains: int, n_running: int, terms: tuple[int, int]
) -> int:
    """A low estimate of a fit's memory, for trees of two leaves and terms of this shape."""
    n_sources, width = terms
    stored = schedule.n_draws * (10 * schedule.n_trees + 8 + 8 * n_sources * width)
    working = schedule.n_trees * (TREE_BYTES + 3 * n_rows // 8) + 4 * n_rows
    working += 8 * n_sources * width**2
    return n_chains * stored + n_running * (stored + working)
