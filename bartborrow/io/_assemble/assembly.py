"""The steps from files to a TrialData, which are the same with a trial and without one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bartborrow._core.messages import named, refusal
from bartborrow.io._assemble.blanks import BlankAsNo
from bartborrow.io._assemble.coding import Coding
from bartborrow.io._assemble.copies import check_copies
from bartborrow.io._assemble.covariates import read_covariate
from bartborrow.io._assemble.events import several
from bartborrow.io._assemble.ids import ID_COLUMNS, OTHER_ID_COLUMNS, Ids
from bartborrow.io._assemble.inputs import load_all, load_one
from bartborrow.io._assemble.outcome import Outcome
from bartborrow.io._assemble.selection import (
    CDISC_COLUMNS,
    Selection,
    check_parameters,
    warn_of_imputed_rows,
    warn_of_selected_outcome,
)
from bartborrow.io._assemble.source_table import SourceTable
from bartborrow.io._assemble.sources import STUDY_COLUMNS
from bartborrow.io._assemble.stack import Stack
from bartborrow.io._data import TrialData
from bartborrow.io._formats.request import Notes, code_list, name_list
from bartborrow.io._formats.spelling import label_text, name_key
from bartborrow.io._formats.table import RawTable

_HINTS = (*ID_COLUMNS, *OTHER_ID_COLUMNS, *CDISC_COLUMNS, *STUDY_COLUMNS)
_LABELS = ("treated", "control", "trial_label", "event_label")
_LISTS = ("categorical", "comparable", "blank_as_no")
_OF_OUTCOME = (
    *("outcome", "outcome_type", "change_from", "event", "censored", "event_label"),
    "missing_outcomes",
)


class Assembly:
    """Inputs that are loaded and stacked, with the rows that `where` selects.

    The caller gives each row its source, then calls `read_values` and `result`. `options` are its
    own keywords.
    """

    def __init__(
        self, inputs: list[tuple[str | None, Any]], options: dict[str, Any], *, has_trial: bool
    ) -> None:
        self._options = options = dict(options)
        self._inputs = [item for _, item in inputs]
        self._has_own_labels = any(label for label, _ in inputs[int(has_trial) :])
        for key in ("covariates", *_LISTS):
            options[key] = name_list(options[key], key)
        options["missing"] = code_list(options["missing"])
        names = options["covariates"]
        response = Outcome(*(options[key] for key in _OF_OUTCOME if key in options))
        self._response = response
        roles = {
            "the outcome": response.name,
            "the treatment": options["treatment"],
            "the source": options["source"],
            "the survival flag": response.flag,
            "the id": options["id"],
            "the baseline": response.change_from,
        }
        required = ["the outcome", "the treatment"] if has_trial else ["the outcome"]
        for role, name in roles.items():
            if not isinstance(name, str) and (name is not None or role in required):
                raise ValueError(f"{role.capitalize()} must be the name of a column, got {name!r}.")
        self._selection = selection = Selection(options["where"])
        self._declared = set(map(name_key, options["categorical"]))
        if unknown := self._declared - set(map(name_key, names)):
            raise refusal(
                f"{named('categorical')} names {min(unknown)!r}, which is not among the covariates."
            )

        notes = Notes()
        wanted = [*names, *(name for name in roles.values() if name is not None)]
        wanted += selection.columns
        shared = {"notes": notes, "columns": wanted, "hints": _HINTS}
        shared |= _about_labels(options, selection)
        tables, self._files = load_all(inputs, shared, options)
        self.labels = [table.label for table in tables]
        _check_roles(tables[0], roles, names)
        self.stack = stack = Stack(tables, notes)
        # A missing column is the likeliest mistake, so it is reported first.
        for name in filter(None, (response.name, response.change_from, response.flag, *names)):
            for table in tables:
                if response.flag and name in (response.name, response.flag):
                    table.require(name, table.how_to_take_first_event())
                else:
                    table.require(name, table.how_to_join(name, (*ID_COLUMNS, *OTHER_ID_COLUMNS)))
        selection.settle(stack)
        options["where"] = selection.given()
        self._blanks = [BlankAsNo(stack, name) for name in self._flags()]
        selection.apply(stack)
        check_parameters(stack)
        warn_of_selected_outcome(notes, selection.columns, (response.name, response.flag))

    def _flags(self) -> list[str]:
        """The columns whose blanks are read as no, each of which must have a flag's role."""
        options, response = self._options, self._response
        roles = [response.flag or response.name, options["treatment"], options["source"]]
        roles += [*options["covariates"], *self._selection.columns]
        allowed = {name_key(name) for name in roles if name}
        for name in options["blank_as_no"]:
            if name_key(name) not in allowed:
                raise refusal(
                    f"{named('blank_as_no')} names {name!r}, which is not a flag that the analysis "
                    "uses."
                )
        return list({name_key(name): name for name in options["blank_as_no"]}.values())

    def _whole_table(self, file: int) -> SourceTable:
        """An input with all its columns, if it can be read again; a pipe cannot."""
        item, table = self._inputs[file], self.stack.tables[file]
        if isinstance(item, pd.DataFrame) or Path(item).expanduser().is_file():
            with suppress(ValueError):
                request = replace(table.request, notes=Notes(), hints=table.names)
                return load_one(item, table.label, request, self._options)
        return table

    def read_values(self, assign_arms: Callable[[], None]) -> None:
        """Check the ids, drop the rows of no use, and read the outcome and the covariates."""
        stack, options = self.stack, self._options
        ids = Ids(stack, options["id"], self._whole_table)
        ids.check_within_sources()
        assign_arms()

        coding = Coding(stack, options["comparable"])
        self._y = y = self._response.read(stack, coding)
        filled = map(name_key, options["blank_as_no"])
        if self._response.form == "number" and name_key(self._response.name) in filled:
            raise refusal(
                f"{named('blank_as_no')} names the outcome {self._response.name!r}, which is not "
                "binary."
            )
        ids.check_one_row_each()
        warn_of_imputed_rows(stack)
        for blanks in self._blanks:
            blanks.check()
        self.covariates = {
            self.spelling(n): read_covariate(stack, n, name_key(n) in self._declared, coding)
            for n in options["covariates"]
        }
        check_copies(stack, ids, [*self.covariates.values()], y)

    def spelling(self, name: str) -> str:
        """A column's name, as the first input that has it spells it."""
        return self.stack.tables[self.stack.having(name)[0]].column(name).name

    def result(self, **roles: str) -> TrialData:
        """Raise the warnings, and return the data. `roles` are all of its roles but the control."""
        stack, response = self.stack, self._response
        X = pd.DataFrame(self.covariates, index=pd.RangeIndex(len(stack)))
        X[roles["treatment"]] = pd.Index(stack.arms)[stack.arm]
        X[roles["source"]] = pd.Index(stack.sources)[stack.source]
        stack.notes.emit()
        read: list[tuple[str, RawTable]] = [*zip(self._files, stack.tables, strict=True)]
        read += [(table.joined.file, table.joined) for table in stack.tables if table.joined]
        return TrialData(
            X=X,
            y=self._y,
            roles={**roles, "control": stack.arms[0]},
            outcome=self.spelling(response.name),
            outcome_type=str(response.kind),
            event_label=response.event_label,
            covariates=tuple(self.covariates),
            sources=tuple(stack.sources[code] for code in stack.sources_in_use()),
            accounting=stack.accounting(),
            notes=tuple(stack.notes.notes),
            warnings=tuple(stack.notes.warnings),
            inputs=tuple(
                {"name": name, "sha256": table.sha256, "sheet": table.sheet} for name, table in read
            ),
            steps=tuple(step for table in stack.tables for step in table.steps),
            options=_given(self._options),
            _has_own_labels=self._has_own_labels or stack.tables[0].is_from_plan,
        )


def _about_labels(options: dict[str, Any], selection: Selection) -> dict[str, Any]:
    """What the options tell a `Request` about the labels and the missing codes."""
    events = options["event"] or options["censored"] or options["outcome"]
    columns = (options["treatment"], options["treatment"], options["source"], events)
    named = [*zip(columns, [options.get(key, ()) for key in _LABELS], strict=True)]
    named += [(each.column, each.labels) for each in selection.conditions]
    measures = ("outcome", "change_from", "event", "censored", "treatment")
    return {
        "missing": options["missing"],
        "categorical": options["categorical"],
        "measures": [options[key] for key in measures if options[key]],
        "labels": [(n, x) for n, given in named for x in several(given) if n and x is not None],
    }


def _given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that are not at their defaults, as plain data."""
    given = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() & _LABELS:
        texts = [label_text(label) for label in several(given[key])]
        given[key] = texts[0] if len(texts) == 1 else texts
    unused = [key for key in ("where", *_LISTS) if not given[key]]
    unused += ["missing_outcomes"] * (given.get("missing_outcomes") == "drop")
    return {key: value for key, value in given.items() if key not in unused}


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
