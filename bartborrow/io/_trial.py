"""`read_trial`, and what it returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import NDArray

from bartborrow.io._coding import Coding
from bartborrow.io._covariates import read_covariate
from bartborrow.io._outcome import Outcome
from bartborrow.io._raw import Notes, RawTable, Request
from bartborrow.io._repeats import ID_COLUMNS, Ids, as_floats, check_copies
from bartborrow.io._roles import (
    PARAMETER_COLUMNS,
    assign_arms,
    assign_sources,
    check_parameters,
    select_rows,
    unique_label,
)
from bartborrow.io._spelling import label_text, name_key
from bartborrow.io._stack import Stack
from bartborrow.io._table import file_name, load, name_list

Input: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


@dataclass(frozen=True, eq=False)
class TrialData:
    """A trial and its external controls, as :func:`read_trial` returns them.

    Attributes
    ----------
    X : DataFrame of shape (n_rows, n_covariates + 2)
        The covariates, as floats or categories, then the treatment and the source as text. It
        holds only the trial's two arms and the external controls.
    y : ndarray of shape (n_rows,)
        Floats; 0 and 1 for a binary outcome; or for survival a structured array with the fields
        ``"event"`` and ``"time"``.
    roles : dict
        The parameters of :class:`~bartborrow.ExternalControlEffect` that describe X: the columns
        ``"treatment"`` and ``"source"``, and the labels ``"trial"``, ``"treated"`` and
        ``"control"``.
    outcome : str
        The name of the outcome's column, as the trial's file spells it.
    outcome_type : {"continuous", "binary", "survival"}
        As given, or as inferred.
    event_label : str or None
        The value that counts as an event in a binary outcome or a survival flag.
    covariates : tuple of str
        The covariates' names in X.
    sources : tuple of str
        The labels of the sources in X, the trial's first.
    accounting : DataFrame
        Counts every row of every input once, in the columns ``file``, ``source``, ``arm``,
        ``status`` and ``rows``. The status is "used", "missing outcome", "missing baseline",
        "missing flag", "missing treatment", "missing source", "other arm", "treated in an
        external source", "not selected" or "total or footnote". An unknown source or arm is "".
    notes : tuple of str
        What was interpreted, in plain words.
    warnings : tuple of str
        What looks wrong but may be right. Show these prominently.
    inputs : tuple of dict
        For each input, the trial first: its ``"name"`` without a directory, its ``"sha256"``
        (None for a DataFrame), and the ``"sheet"`` read (None unless there were several).
    """

    X: pd.DataFrame = field(repr=False)
    y: NDArray[Any] = field(repr=False)
    roles: dict[str, str]
    outcome: str
    outcome_type: str
    event_label: str | None
    covariates: tuple[str, ...]
    sources: tuple[str, ...]
    accounting: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    inputs: tuple[dict[str, Any], ...]


def _check_roles(table: RawTable, roles: dict[str, str | None], covariates: list[str]) -> None:
    """Refuse a column that has two roles. Only the baseline may also be a covariate."""

    def identity(name: str) -> Any:
        return tuple(table.matches(name)) or name_key(name)

    named = [(role, name) for role, name in roles.items() if name is not None]
    seen: dict[Any, str] = {}
    for role, name in named + [("a covariate", name) for name in covariates]:
        other = seen.get(identity(name))
        if other == role:
            raise ValueError(f"Column {name!r} is named twice as a covariate.")
        if other is not None and (other, role) != ("the baseline", "a covariate"):
            raise ValueError(f"Column {name!r} cannot be both {other} and {role}.")
        seen[identity(name)] = role


def _for_each_input(value: Any, parameter: str, n_inputs: int) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if len(values) not in (1, n_inputs):
        raise ValueError(
            f"Give {parameter} once, or once for each of the {n_inputs} inputs; got {len(values)}."
        )
    return values * (n_inputs // len(values))


def _labelled_inputs(trial: Any, external: Any) -> list[tuple[str | None, Any]]:
    if isinstance(external, Mapping):
        return [("trial", trial), *((label_text(key), item) for key, item in external.items())]
    if not isinstance(external, list | tuple):
        external = [] if external is None else [external]
    return [("trial", trial), *((None, item) for item in external)]


def _load_all(
    inputs: list[tuple[str | None, Any]], shared: dict[str, Any], options: dict[str, Any]
) -> tuple[list[RawTable], list[str], list[str]]:
    """The tables, the names of their files, and a source label for each."""
    each = {key: _for_each_input(value, key, len(inputs)) for key, value in options.items()}
    tables: list[RawTable] = []
    names, labels = [], []
    for i, (label, item) in enumerate(inputs):
        is_frame = isinstance(item, pd.DataFrame)
        names.append(f"the {label or 'external'} DataFrame" if is_frame else file_name(item))
        file = unique_label(names[-1], [table.file for table in tables])
        own = {key: values[i] for key, values in each.items()}
        tables.append(load(item, Request(file, **shared, **own)))
        labels.append(
            label or tables[-1].sheet or ("external" if is_frame else Path(names[-1]).stem)
        )
    for first, second in combinations(tables, 2):
        if first.sha256 and (first.sha256, first.sheet) == (second.sha256, second.sheet):
            raise ValueError(
                f"{first.file} and {second.file} are the same file, so its patients would count "
                "twice. Give it once; if it holds several sources, name their column with the "
                "option source."
            )
    return tables, names, labels


def read_trial(
    trial: Input,
    external: "Input | Sequence[Input] | Mapping[str, Input]" = (),
    *,
    outcome: str,
    treatment: str,
    covariates: Sequence[str],
    treated: Any = None,
    control: Any = None,
    source: str | None = None,
    trial_label: Any = None,
    outcome_type: str | None = None,
    change_from: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    event_label: Any = None,
    id: str | None = None,
    where: Mapping[str, Any] | None = None,
    categorical: Sequence[str] = (),
    comparable: Sequence[str] = (),
    encoding: str | Sequence[str | None] | None = None,
    separator: str | Sequence[str | None] | None = None,
    decimal: str | Sequence[str | None] | None = None,
    sheet: str | int | Sequence[str | int | None] | None = None,
) -> TrialData:
    """Read a trial and its external controls, check them, and account for every row.

    Names and labels match in any letter case, with any stray spaces, and as text or as numbers.
    Only the columns that are named must be free of faults.

    Parameters
    ----------
    trial : path or DataFrame
        The trial, or with `source` all the sources stacked. A file has any format that
        :func:`read_table` reads. Messages name the rows of a pandas DataFrame by their index.
    external : path, DataFrame, or a list or dict of them, default=()
        The external sources, each labelled by its file's name or its key in the dict. In one
        that lacks the treatment column, every row is a control.
    outcome : str
        The column of the outcome; for survival, of the time.
    treatment : str
        The column of the arm.
    covariates : sequence of str
        Columns measured before treatment, possibly none. One string is split at its commas.
    treated, control : label, optional
        The two arms. They are inferred from 1 and 0, yes and no, or a label such as "placebo";
        of two arms, it is enough to name one.
    source : str, optional
        The column that says which study a row is from, in the files that have it.
    trial_label : label, optional
        The trial's label in that column; by default "trial", "current" or 0.
    outcome_type : {"continuous", "binary", "survival"}, optional
        By default survival with `event` or `censored`, binary for two values, else continuous.
    change_from : str, optional
        A baseline column to subtract from the outcome. It may also be a covariate.
    event, censored : str, optional
        The survival flag: a column that is 1 or yes for an event, or for a censored time.
    event_label : label, optional
        The value that stands for an event, in a binary outcome or in the survival flag.
    id : str, optional
        A column in which no patient may appear twice. By default one named ``USUBJID``, ``id``
        or the like is checked.
    where : dict, optional
        Use only the rows with these labels, as in ``{"PARAMCD": "OS"}``.
    categorical : sequence of str, default=()
        Covariates that hold categories although they look like numbers, such as site codes.
    comparable : sequence of str, default=()
        Columns that are coded alike in every source although they seem not to be. The refusal
        becomes a warning.
    encoding, separator, decimal, sheet : optional
        As in :func:`read_table`: one value for all the inputs, or a list with one for each, the
        trial's first.

    Returns
    -------
    TrialData
        X and y for :class:`~bartborrow.ExternalControlEffect`, and how they were arrived at.

    Raises
    ------
    ValueError
        If a file cannot be read without guessing, or the data are surely wrong.
    OSError
        If a file cannot be opened.

    Warns
    -----
    UserWarning
        For each of the result's ``warnings``.

    Examples
    --------
    >>> import pandas as pd
    >>> from bartborrow.io import read_trial
    >>> trial = pd.DataFrame({"Arm": ["Drug", "Placebo", "drug ", "Placebo"],
    ...                       "Age": [61, 54, 70, 66], "Pain": [2.5, 4.0, 3.1, None]})
    >>> registry = pd.DataFrame({"arm": "placebo", "age": [58, 72], "pain": [4.4, 5.2]})
    >>> data = read_trial(trial, {"registry": registry}, outcome="pain", treatment="arm",
    ...                   covariates=["age"])
    >>> data.accounting.drop(columns="file")
         source      arm           status  rows
    0     trial  Placebo             used     1
    1     trial  Placebo  missing outcome     1
    2     trial     Drug             used     2
    3  registry  Placebo             used     2
    >>> data.roles["treated"], data.outcome_type
    ('Drug', 'continuous')

    ``ExternalControlEffect(**data.roles).fit(data.X, data.y)`` then estimates the effect.
    """
    names = name_list(covariates, "covariates")
    response = Outcome(outcome, outcome_type, change_from, event, censored, event_label)
    roles = {
        "the outcome": outcome,
        "the treatment": treatment,
        "the source": source,
        "the survival flag": response.flag,
        "the id": id,
        "the baseline": change_from,
    }
    for role, name in roles.items():
        if not isinstance(name, str) and (name is not None or role in [*roles][:2]):
            raise ValueError(f"{role.capitalize()} must be the name of a column, got {name!r}.")
    if not isinstance(where, Mapping | None):
        raise ValueError(f"where must map column names to labels, got {where!r}.")
    where = {str(name): label for name, label in (where or {}).items()}
    wanted = [*names, *(name for name in roles.values() if name is not None), *where]
    declared = set(map(name_key, name_list(categorical, "categorical")))
    if unknown := declared - set(map(name_key, names)):
        raise ValueError(f"categorical names {min(unknown)!r}, which is not among the covariates.")

    notes = Notes()
    tables, files, labels = _load_all(
        _labelled_inputs(trial, external),
        {"notes": notes, "columns": wanted, "hints": ID_COLUMNS + PARAMETER_COLUMNS},
        {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet},
    )
    _check_roles(tables[0], roles, names)
    stack = Stack(tables, notes)
    for name in filter(None, (outcome, change_from, response.flag, *names)):
        stack.columns(name)  # A missing column is the likeliest mistake, so it is reported first.
    select_rows(stack, where)
    check_parameters(stack)
    assign_sources(stack, source, trial_label, labels)
    ids = Ids(stack, id)
    ids.check_within_sources()
    assign_arms(stack, treatment, treated, control)
    response.drop_missing(stack)
    stack.check_losses()

    coding = Coding(stack, name_list(comparable, "comparable"))
    y = response.read(stack, coding)
    columns = {
        tables[0].column(name).name: read_covariate(stack, name, name_key(name) in declared, coding)
        for name in names
    }
    parts = [y[part] for part in y.dtype.names] if y.dtype.names else [y]
    check_copies(stack, ids, [as_floats(column) for column in (*columns.values(), *parts)])

    treatment = tables[0].column(treatment).name
    if source is not None:
        source = tables[stack.having(source)[0]].column(source).name
    source = unique_label(source or "source", [*columns, treatment])
    X = pd.DataFrame(columns, index=pd.RangeIndex(len(stack)))
    X[treatment] = pd.Index(stack.arms)[stack.arm]
    X[source] = pd.Index(stack.sources)[stack.source]
    notes.emit()
    return TrialData(
        X=X,
        y=y,
        roles={
            "treatment": treatment,
            "source": source,
            "trial": stack.sources[0],
            "treated": stack.arms[1],
            "control": stack.arms[0],
        },
        outcome=tables[0].column(outcome).name,
        outcome_type=str(response.kind),
        event_label=response.event_label,
        covariates=tuple(columns),
        sources=tuple(stack.sources[code] for code in sorted(set(stack.source.tolist()))),
        accounting=stack.accounting(),
        notes=tuple(notes.notes),
        warnings=tuple(notes.warnings),
        inputs=tuple(
            {"name": name, "sha256": table.sha256, "sheet": table.sheet}
            for name, table in zip(files, tables, strict=True)
        ),
    )
