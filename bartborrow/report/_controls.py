"""Reading external controls when there is no trial yet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bartborrow.io import TrialData, _roles, _trial
from bartborrow.io._coding import Coding
from bartborrow.io._covariates import read_covariate
from bartborrow.io._outcome import Outcome
from bartborrow.io._raw import Notes
from bartborrow.io._repeats import ID_COLUMNS, Ids, as_floats, check_copies
from bartborrow.io._spelling import name_key
from bartborrow.io._stack import Stack
from bartborrow.io._table import name_list

_ARM_COLUMNS = ("treatment", "treat", "trt", "trtp", "trt01p", "arm", "group")


def read_controls(
    external: Any,
    *,
    outcome: str,
    covariates: Sequence[str],
    treatment: str | None = None,
    control: Any = None,
    source: str | None = None,
    outcome_type: str | None = None,
    change_from: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    event_label: Any = None,
    id: str | None = None,
    where: Mapping[str, Any] | None = None,
    categorical: Sequence[str] = (),
    comparable: Sequence[str] = (),
    encoding: Any = None,
    separator: Any = None,
    decimal: Any = None,
    sheet: Any = None,
) -> TrialData:
    """Read the external controls of a trial that is still being planned.

    Each source is checked against the first, as :func:`~bartborrow.io.read_trial` checks each
    against the trial.

    Parameters
    ----------
    external : path, DataFrame, or a list or dict of them
        The sources, each labelled by its file's name or its key in the dict.
    treatment : str, optional
        The column of the arm, in the files that have it. Without it every row is a control.
    control : label, optional
        The controls' label in that column. By default it is 0, or a word such as "placebo".
    outcome, covariates, source, outcome_type, change_from, event, censored, event_label
        As in :func:`~bartborrow.io.read_trial`.
    id, where, categorical, comparable, encoding, separator, decimal, sheet
        As in :func:`~bartborrow.io.read_trial`.

    Returns
    -------
    data : TrialData
        For :func:`design`. No row has the trial's label.

    Examples
    --------
    >>> import pandas as pd
    >>> registry = pd.DataFrame({"age": [58, 72, 64], "pain": [4.4, 5.2, 3.9]})
    >>> read_controls({"registry": registry}, outcome="pain", covariates=["age"]).sources
    ('registry',)
    """
    names, where, notes = name_list(covariates, "covariates"), dict(where or {}), Notes()
    response = Outcome(outcome, outcome_type, change_from, event, censored, event_label)
    roles = {
        "the outcome": outcome,
        "the treatment": treatment,
        "the source": source,
        "the survival flag": response.flag,
        "the id": id,
        "the baseline": change_from,
    }
    declared = set(map(name_key, name_list(categorical, "categorical")))
    if unknown := declared - set(map(name_key, names)):
        raise ValueError(f"categorical names {min(unknown)!r}, which is not among the covariates.")
    if not (inputs := _trial._labelled_inputs(None, external)[1:]):
        raise ValueError("A design needs at least one source of external controls.")
    wanted = [*names, *filter(None, roles.values()), *where]
    tables, files, labels = _trial._load_all(
        inputs,
        {"notes": notes, "columns": wanted, "hints": ID_COLUMNS + _roles.PARAMETER_COLUMNS},
        {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet},
    )
    _trial._check_roles(tables[0], roles, names)
    stack = Stack(tables, notes)
    _roles.select_rows(stack, where)
    _roles.check_parameters(stack)
    _assign_sources(stack, source, labels)

    def reword(message: str) -> str:
        """The checks take the first source for the trial."""
        return message.replace("the trial", f"source {stack.sources[0]!r}")

    try:
        ids = Ids(stack, id)
        ids.check_within_sources()
        _keep_controls(stack, treatment, control)
        response.drop_missing(stack)
        stack.check_losses()
        coding = Coding(stack, name_list(comparable, "comparable"))
        y = response.read(stack, coding)
        columns = {
            tables[0].column(n).name: read_covariate(stack, n, name_key(n) in declared, coding)
            for n in names
        }
        parts = [y[part] for part in y.dtype.names] if y.dtype.names else [y]
        check_copies(stack, ids, [as_floats(column) for column in (*columns.values(), *parts)])
    except ValueError as error:
        raise ValueError(reword(str(error))) from None
    notes.warnings = dict.fromkeys(map(reword, notes.warnings))
    notes.emit()

    arm_name, source_name = (_roles.unique_label(n, [*columns]) for n in ("treatment", "source"))
    X = pd.DataFrame(columns, index=pd.RangeIndex(len(stack)))
    X[arm_name], X[source_name] = stack.arms[0], pd.Index(stack.sources)[stack.source]
    return TrialData(
        X=X,
        y=y,
        roles={
            "treatment": arm_name,
            "source": source_name,
            "trial": _roles.unique_label("planned trial", stack.sources),
            "treated": _roles.unique_label("treated", stack.arms),
            "control": stack.arms[0],
        },
        outcome=tables[0].column(outcome).name,
        outcome_type=str(response.kind),
        event_label=response.event_label,
        covariates=tuple(columns),
        sources=tuple(stack.sources[code] for code in np.unique(stack.source)),
        accounting=stack.accounting(),
        notes=tuple(notes.notes),
        warnings=tuple(notes.warnings),
        inputs=tuple(
            {"name": name, "sha256": table.sha256, "sheet": table.sheet}
            for name, table in zip(files, tables, strict=True)
        ),
    )


def _assign_sources(stack: Stack, name: str | None, defaults: list[str]) -> None:
    files = [] if name is None else _roles._files_with(stack, name)
    texts, codes = [], np.full(len(stack), -1)
    if name is not None:
        labels, codes = stack.labels(name, files)
        texts = list(labels.texts)
        if len(texts) > _roles._MOST_SOURCES:
            raise ValueError(
                f"The source column {name!r} has {len(texts)} labels. It should name each row's "
                "study or registry."
            )
    for i, default in enumerate(defaults):
        if i not in files:
            codes[stack.file == i] = len(texts)
            texts.append(_roles.unique_label(default, texts))
    stack.set_sources(texts, codes)
    stack.drop(codes < 0, "missing source")


def _keep_controls(stack: Stack, name: str | None, control: Any) -> None:
    if name is None:
        if control is not None:
            raise ValueError("Name the column that holds the control label, with --treatment.")
        text = "No treatment column is named, so every row is taken as a control."
        names = (column for table in stack.tables for column in table.names)
        if likely := next((n for n in names if name_key(n) in _ARM_COLUMNS), None):
            stack.notes.warn(
                f"{text} If column {likely!r} gives the arm, name it with --treatment."
            )
        else:
            stack.notes.note(text)
        stack.set_arms(["control"], np.zeros(len(stack), np.intp))
        return
    files = _roles._files_with(stack, name)
    labels, codes = stack.labels(name, files)
    present = labels.present()
    if control is not None:
        code = _roles._require(labels, control, "the control label", present)
    else:
        usual = labels.find_any(_roles._CONTROL_WORDS, present) or labels.find_any(["0"], present)
        if len(usual) != 1:
            raise ValueError(
                f"{labels.columns[0].title} holds {labels.listed(present)}. Say which is the "
                "control arm, with the option control."
            )
        code = usual[0]
        stack.notes.note(f"In column {name!r}, {labels.texts[code]!r} is taken as the control arm.")
    for i, table in enumerate(stack.tables):
        if i not in files:
            stack.notes.warn(f"{table.file} has no column {name!r}: all its rows are controls.")
    # The stack's second arm is the treated one, which no external row has.
    others = [other for other in present if other != code]
    positions = np.full(len(labels.texts) + 1, -1)
    positions[[code, *others]] = [0, *range(2, len(others) + 2)]
    arms = np.where(np.isin(stack.file, files), positions[codes], 0)
    stack.set_arms([labels.texts[code], "", *(labels.texts[other] for other in others)], arms)
    stack.drop(stack.arm < 0, "missing treatment")
    stack.drop(stack.arm > 0, "other arm")
