"""The arms' outcome models: fitting them, and asking them about patients."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import bartborrow
from bartborrow._analysis.method import Method, StandIn
from bartborrow._core.arrays import Floats
from bartborrow._core.messages import kept, named, refusal
from bartborrow._core.stored import record
from bartborrow._core.tables import Data, Table
from bartborrow._core.warn import small_sources_told
from bartborrow._core.words import brief_list
from bartborrow._models import protocol
from bartborrow._trial.labels import Labels
from bartborrow._trial.layout import Layout
from bartborrow._trial.trial import ARM_NAMES, CONTROL, OTHER_ARM, TREATED, Trial


@dataclass(frozen=True)
class Arm:
    """One arm's outcome model, with what it takes to hand it rows.

    Its methods take every row's covariates, the positions of some rows, and the labels of the
    sources as if from which each of them is wanted.
    """

    model: Any
    layout: Layout
    code: int
    stand_in: StandIn | None = None

    def input(self, covariates: Data, rows: NDArray[np.intp], sources: NDArray[Any]) -> Data:
        """Return the model's X: all the rows as if from the first source, then from the next."""
        return self.input_as(covariates, np.tile(rows, len(sources)), sources.repeat(len(rows)))

    def input_as(self, covariates: Data, rows: NDArray[np.intp], source: NDArray[Any]) -> Data:
        """Return the model's X, with one source for each row."""
        code, stand_in = self.code, self.stand_in
        if stand_in is not None:
            code, source = stand_in.arm, source.copy()
            source[source == stand_in.trial] = stand_in.source
        arm = code if protocol.is_joint(self.model) else None
        return self.layout.model_input(covariates, rows, source, arm)

    def draws(
        self,
        covariates: Data,
        rows: NDArray[np.intp],
        sources: NDArray[Any],
        member: str = "predict_draws",
    ) -> Floats:
        """Return draws of the expected outcome, shape (n_draws, n_sources, n_rows)."""
        with _failing_as(f"The {ARM_NAMES[self.code]} arm's model cannot predict", self.layout):
            X = self.input(covariates, rows, sources)
            draws = protocol.checked_draws(self.model, member, X)
        draws = draws.reshape(-1, len(sources), len(rows))
        if (stand_in := self.stand_in) is None or not np.ndim(stand_in.offset):
            return draws
        if stand_in.arm == TREATED:
            raise ValueError(
                "No control patient is in the data, and summaries give only the controls' mean. So "
                "the average effect is known, but no patient's or subgroup's effect or outcome "
                "under control. Those need external patients, or controls in the trial."
            )
        moved = stand_in.offset[:, None, None] + stand_in.factor[:, None, None] * draws
        return np.where((sources == stand_in.trial)[:, None], moved, draws)

    def draws_and_sds(
        self, covariates: Data, rows: NDArray[np.intp], sources: NDArray[Any]
    ) -> tuple[list[Floats], Floats | None]:
        """Return each source's `draws`, and the rows' SDs in the first if those come cheaply."""
        if self.stand_in or len(sources) == 1 or not protocol.has_sds_with_draws(self.model):
            return [*self.draws(covariates, rows, sources).swapaxes(0, 1)], None
        others = self.draws(covariates, rows, sources[1:])
        own, sds = protocol.draws_and_sds(self.model, self.input(covariates, rows, sources[:1]))
        return [own, *others.swapaxes(0, 1)], sds

    def means(
        self,
        covariates: Data,
        rows: NDArray[np.intp],
        sources: NDArray[Any],
        member: str = "predict_draws",
    ) -> Floats:
        """Return draws of its average over the rows, shape (n_draws, n_sources)."""
        blocks = protocol.row_blocks(self.model, len(rows), copies=len(sources))
        sums = [self.draws(covariates, rows[at], sources, member).sum(axis=2) for at in blocks]
        return np.sum(sums, axis=0) / len(rows)

    def curves(
        self, covariates: Data, rows: NDArray[np.intp], sources: NDArray[Any], times: Any
    ) -> Floats:
        """Return draws of the rows' average survival curve, shape (n_draws, n_sources, n_times)."""
        protocol.require_member(self.model, "survival_draws", "A survival curve")
        if self.stand_in is not None:
            raise refusal(
                f"For a single-arm trial, {named('borrowing', 'meta')} predicts the controls' "
                "restricted mean time and not their survival curve. Read the effect on that mean; "
                f"a curve needs {named('borrowing', 'pooled')}, which assumes more."
            )
        inputs = (self.input(covariates, rows, sources[j : j + 1]) for j in range(len(sources)))
        return np.stack(
            [protocol.mean_survival_draws(self.model, X, times) for X in inputs], axis=1
        )

    def outcome_sd(self, covariates: Data, rows: NDArray[np.intp], sources: NDArray[Any]) -> float:
        """Return the SD of one outcome given the covariates, in the first source.

        For a trial without controls it is pooled over the other sources, if there are any.
        """
        protocol.require_member(self.model, "outcome_sd", "Robust borrowing")
        sources = sources[1:] if self.stand_in and len(sources) > 1 else sources[:1]
        X = self.input(covariates, rows, sources)
        return self.pooled_sd(np.asarray(self.model.outcome_sd(X), float), len(X))

    def pooled_sd(self, sd: Floats, n_rows: int) -> float:
        """Return the root mean square of the rows' SDs."""
        if sd.shape != (n_rows,) or not (np.isfinite(sd).all() and sd.min() >= 0 < sd.max()):
            raise ValueError(
                f"{type(self.model).__name__}.outcome_sd must give a finite SD for each row, "
                "and not 0 for all."
            )
        return float(sd.max() * math.sqrt(np.mean((sd / sd.max()) ** 2)))


@record
@dataclass(frozen=True)
class Arms:
    """The fitted outcome models. Indexing by an arm's code gives its `Arm`."""

    treated: Any
    control: Any
    layout: Layout
    labels: Labels
    sources: NDArray[Any]  # those that the control model tells apart, the trial first
    merged_sources: list[Any]  # those seen in fit whose controls are predicted as the trial's
    seen_sources: list[Any]
    stand_in: StandIn | None = None

    def __getitem__(self, code: int) -> Arm:
        stand_in = self.stand_in if code == CONTROL else None
        return Arm(getattr(self, ARM_NAMES[code]), self.layout, code, stand_in)

    def moved(self, move: tuple[Floats, Floats] | None) -> Arms:
        """Return the arms with any stand-in for the controls brought to their predicted mean."""
        if move is None or self.stand_in is None:
            return self
        return replace(self, stand_in=self.stand_in._replace(offset=move[0], factor=move[1]))

    @property
    def correction(self) -> Any:
        """The part of each draw's effect that was added after sampling, to restore the means."""
        return effect_of(protocol.corrections(self.control))

    def resampled(self, index: NDArray[np.intp]) -> Arms:
        """Return the arms with every result taken from the draws at `index`."""
        treated, control = (protocol.Resampled(m, index) for m in (self.treated, self.control))
        return replace(self, treated=treated, control=control)

    def effect_draws(self, covariates: Data, rows: NDArray[np.intp]) -> Floats:
        """Return draws of f1(x) - f0(x, trial), shape (n_draws, n_rows)."""
        treated, control = (
            self[arm].draws(covariates, rows, self.sources[:1]) for arm in ARM_NAMES
        )
        check_paired(treated, control)
        return treated[:, 0] - control[:, 0]

    def effect_blocks(self, covariates: Data) -> Iterator[Floats]:
        """Yield those draws for every row, a block of rows at a time."""
        for rows in protocol.row_blocks(self.control, len(covariates)):
            yield self.effect_draws(covariates, rows)

    def survival_curves(self, trial: Trial, times: Any) -> tuple[Floats, Floats]:
        """Return the treated and the control curve over the trial's patients."""
        if not len(trial.patients):
            raise ValueError("The curves are averaged over the trial's patients, but X has none.")
        arguments = trial.covariates, trial.patients, self.sources[:1], times
        return self[TREATED].curves(*arguments)[:, 0], self[CONTROL].curves(*arguments)[:, 0]

    def expected(self, trial: Trial, rows: NDArray[np.intp]) -> Floats:
        """Return the posterior mean of each row's outcome, under its own arm and source."""
        outcome = np.empty(len(rows))
        for model, mask, X in self._route(trial, rows):
            outcome[mask] = protocol.expected_outcome(model, X)
        stood_in = np.flatnonzero(self._is_stood_in(trial, rows))
        for at in protocol.row_blocks(self.control, len(stood_in)):
            draws = self[CONTROL].draws(trial.covariates, rows[stood_in[at]], self.sources[:1])
            outcome[stood_in[at]] = draws[:, 0].mean(axis=0)
        return outcome

    def log_densities(self, trial: Trial) -> Floats:
        """Return the log posterior predictive density of each trial patient's outcome."""
        if self._is_stood_in(trial, trial.patients).any():
            raise ValueError(
                "X has controls of the trial, but the trial that was fitted had none, so there is "
                "no model of how their outcomes scatter. Score the treated patients alone."
            )
        densities, y = np.empty(len(trial.patients)), trial.y[trial.patients]
        for model, mask, X in self._route(trial, trial.patients):
            densities[mask] = protocol.log_predictive_density(model, X, y[mask])
        return densities

    def _is_stood_in(self, trial: Trial, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        return (trial.arm[rows] == CONTROL) & trial.in_trial[rows] & (self.stand_in is not None)

    def _route(
        self, trial: Trial, rows: NDArray[np.intp]
    ) -> Iterator[tuple[Any, NDArray[np.bool_], Data]]:
        """Yield each arm's model, a mask of its own among `rows`, and those as it sees them."""
        if len(other := rows[trial.arm[rows] == OTHER_ARM]):
            raise refusal(
                f"{len(other)} rows have {trial.treatment.found(other)} in "
                f"{trial.treatment.description}, but only {named('treated', self.labels.treated)} "
                f"and {named('control', self.labels.control)} have a model. Drop those rows."
            )
        for code in ARM_NAMES:
            if (mask := trial.arm[rows] == code).any():
                sources = self._sources_of(trial, rows[mask], code)
                yield (
                    self[code].model,
                    mask,
                    self[code].input_as(trial.covariates, rows[mask], sources),
                )

    def _sources_of(self, trial: Trial, rows: NDArray[np.intp], arm: int) -> NDArray[Any]:
        labels, told_apart = trial.source.labels, self.sources.tolist()
        as_trial = self.merged_sources if arm == CONTROL else self.seen_sources
        positions = np.zeros(len(labels), dtype=np.intp)
        for code in np.unique(trial.source.codes[rows]):
            label = labels[code]
            if label in as_trial:
                continue
            if label not in told_apart:
                problem = "had no controls" if label in self.seen_sources else "was not seen"
                raise ValueError(
                    f"Source {label!r} {problem} in fit, so its patients cannot be predicted. The "
                    f"sources seen were {brief_list(self.seen_sources)}."
                )
            positions[code] = told_apart.index(label)
        return self.sources[positions[trial.source.codes[rows]]]


def fit_arms(trial: Trial, method: Method) -> Arms:
    """Fit an outcome model to each arm, or a joint one to both."""
    models: dict[int, Any] = {}
    for arms in method.fitted_together:
        models |= dict.fromkeys(arms, fit_model(trial, method, arms))
    sources, seen = method.sources(trial), trial.source.labels
    merged = [] if method.has_gaps else seen
    return Arms(
        models[TREATED],
        models[CONTROL],
        trial.layout,
        trial.labels,
        sources,
        merged,
        seen,
        method.stand_in,
    )


def fit_model(trial: Trial, method: Method, arms: tuple[int, ...], seed: int | None = None) -> Any:
    """Fit a clone of the model that covers these arms, by default from their own seed."""
    name, layout = ARM_NAMES[arms[0]], trial.layout
    seed = getattr(method.seeds, name) if seed is None else seed
    settings = {**method.outcome.shared, **method.options}
    model = clone_for(method.models[arms[0]], layout, trial.labels.trial, seed, settings)
    rows, sources = method.training_rows(trial, arms)
    arm = trial.arm[rows] if protocol.is_joint(model) else None
    whose = "joint" if arm is not None else f"{name} arm's"
    with (
        _failing_as(f"The {whose} model cannot be fitted", layout),
        small_sources_told(protocol.smallest_source(model) is not None),
    ):
        X = layout.model_input(covariates_for(trial, model), rows, sources, arm)
        model.fit(X, trial.y[rows])
    if protocol.corrections(model):
        # Its means are wanted over all the trial's patients, and not over each group's own rows.
        weights = trial.residual_weights(method.borrowing != "none")[rows]
        if (uneven := np.isin(sources, sources[weights != 1])).any():
            rng = np.random.default_rng([seed, 1])
            protocol.reweight_corrections(model, X, trial.y[rows], weights * uneven, rng)
    return model


def clone_for(model: Any, layout: Layout, trial: Any, seed: int, settings: dict[str, Any]) -> Any:
    """Return an unfitted copy of an outcome model, set up for the X that an `Arm` hands it."""
    is_joint = protocol.is_joint(model)
    labels = {"trial": trial, "treated": TREATED, "control": CONTROL} if is_joint else {}
    columns = layout.model_columns(is_joint)
    return protocol.configured_clone(model, seed, **settings, **columns, **labels)


def covariates_for(trial: Trial, *models: Any) -> Any:
    """Return the covariates, as a Table of columns already read if every model can take that.

    The package's own classes can, though a subclass may not. Making frames for them to read again
    would add a tenth to a replicate of the paper's simulation.
    """
    names, positions = trial.layout.names, trial.layout.covariates
    ours = all(type(model) is getattr(bartborrow, type(model).__name__, None) for model in models)
    if not (ours and names and positions and trial.layout.source is not None):
        return trial.covariates
    columns = trial.table.columns
    return Table.of_columns([names[j] for j in positions], [columns[j] for j in positions])


def effect_of(corrections: dict[str, Floats]) -> Any:
    """Return what corrections of the arms' means add to the effect."""
    return corrections.get("treated", 0.0) - corrections.get("control", 0.0)


def check_paired(treated: Floats, control: Floats) -> None:
    """Refuse arms whose draws cannot be subtracted one from another."""
    if len(treated) != len(control):
        raise refusal(
            f"The arms must keep equally many draws ({named('n_chains')} * {named('n_draws')}), "
            f"but the treated arm's model keeps {len(treated)} and the control arm's "
            f"{len(control)}."
        )


@contextmanager
def _failing_as(context: str, layout: Layout) -> Iterator[None]:
    """Say which arm an outcome model's error concerns, since its rows and columns are not X's."""
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        note = ""
        if layout.names is None:
            note = " (It counts the covariates first, and the source last.)"
        raise refusal(f"{context}: {kept(error)}{note}") from error
