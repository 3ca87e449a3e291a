"""Reading the outcome, in the form that its type has: a number, a flag or a time."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.messages import Message, either, kept, named, option, refusal
from bartborrow._core.validation import check_choice
from bartborrow._core.words import brief_list
from bartborrow._trial.missing import MISSING_OUTCOMES
from bartborrow._trial.outcomes import OUTCOME_TYPES, outcome_type_named
from bartborrow.io._assemble.blanks import check_status, check_times, describe_losses
from bartborrow.io._assemble.coding import Coding
from bartborrow.io._assemble.events import Events, named_events, several
from bartborrow.io._assemble.stack import Stack
from bartborrow.io._formats.labels import ColumnLabels, cell_error, stacked_numbers
from bartborrow.io._formats.numbers import kind_of
from bartborrow.io._formats.spelling import FLAGS, label_key, name_key

# What columns are called, as `name_key` spells it.
_AS_CONTINUOUS = Message(
    either("set the outcome's type to continuous", "add --outcome-type continuous")
)
_CENSORING_NAME = re.compile("cnsr|censor|censored")
_EVENT_NAME = re.compile("event|dead|death|died|dthfl|relapsed?|recur(rence)?")
_ENDPOINT = r"(os|[pder]fs|tt[ep]|surv(ival)?|fail|f[ .]?u|follow[ .-]?up)"
_FLAG_NAME = re.compile(rf"({_ENDPOINT}[ .]?|is )?(cnsr|cens(or(ed|ing)?)?|event|evt)")
_STATUS_NAME = re.compile(
    rf"({_FLAG_NAME.pattern}|{_EVENT_NAME.pattern}|{_ENDPOINT}|vital|f|)[ .]?(stat(us)?|ind|flag)"
    rf"|{_FLAG_NAME.pattern}|(.* )?({_EVENT_NAME.pattern})|progress(ed|ion)|delta"
)
_TIME_NAME = re.compile(
    rf".*(time|duration).*|(.*[ .(]|{_ENDPOINT})?(days|weeks?|months?|years|yrs|day)\b.*"
    rf"|{_ENDPOINT}|aval|t"
)


def _usual_type(form: str) -> str:
    """The name of the most general type of outcome that has this form."""
    return next(name for name, outcome in OUTCOME_TYPES.items() if outcome.form == form)


@dataclass
class Outcome:
    """The columns that make up the outcome. `read` settles `kind` and `event_label`."""

    name: str
    kind: str | None
    change_from: str | None
    event: str | None
    censored: str | None
    event_label: Any
    missing_outcomes: str = "drop"

    def __post_init__(self) -> None:
        check_choice(self.kind, "outcome_type", (None, *OUTCOME_TYPES))
        check_choice(self.missing_outcomes, "missing_outcomes", MISSING_OUTCOMES)
        if self.missing_outcomes == "model" and self.flag is not None:
            raise refusal(
                f"{named('missing_outcomes', 'model')} is for a continuous or a binary outcome. "
                "Give a patient who was lost the time when last seen, as censored."
            )
        if self.event is not None and self.censored is not None:
            raise refusal(f"Give either {named('event')} or {named('censored')}, not both.")
        if self.flag is None and self.form == "time":
            raise refusal(
                f"A {self.kind} outcome needs a second column: {named('event')} (1 for an event) "
                f"or {named('censored')} (1 for a censored time)."
            )
        if self.flag is not None and self.form not in (None, "time"):
            raise refusal(
                f"{named('event')} and {named('censored')} are for a survival outcome, not a "
                f"{self.kind} one."
            )
        if self.change_from is not None and (self.flag is not None or self.form == "flag"):
            raise ValueError("Only a continuous outcome can be analysed as a change from baseline.")
        if self.event_label is not None and (self.change_from or self.form == "number"):
            raise ValueError("A continuous outcome has no label for an event.")
        if not several(self.event_label):
            raise refusal(f"{named('event_label')} must be a label or several, got an empty list.")

    @property
    def form(self) -> str | None:
        return None if self.kind is None else outcome_type_named(self.kind).form

    @property
    def flag(self) -> str | None:
        return self.censored if self.event is None else self.event

    def read(self, stack: Stack, coding: Coding) -> NDArray[Any]:
        """Return the outcomes, with NaN for any of the trial's patients who are kept without."""
        of_trial = stack.used[stack.source == 0]
        known = self._read_known(stack, coding)
        if self.missing_outcomes != "model" or not len(lost := np.setdiff1d(of_trial, stack.used)):
            return known
        is_lost = stack.restore(lost, "outcome modelled")
        y = np.full(len(stack), np.nan)
        y[~is_lost] = known
        return y

    def _read_known(self, stack: Stack, coding: Coding) -> NDArray[Any]:
        """Drop the rows whose outcome is not known, and return that of the others."""
        self.name = stack.tables[0].column(self.name).name
        if self.flag is not None:
            self.kind = self.kind or _usual_type("time")
            return self._survival(stack, coding, self.flag)
        is_inferred = self.kind is None
        if is_inferred:
            self.kind = _usual_type("flag" if self._looks_binary(stack) else "number")
            stack.notes.note(f"The outcome {self.name!r} is taken to be {self.kind}.")
        if self.form == "flag":
            return self._events(stack, coding, self.name).astype(np.int64)
        y = self._continuous(stack, coding)
        if is_inferred and self.change_from is None:
            self._warn_of_other_type(stack, y)
        return y

    def _missing(self, stack: Stack) -> dict[str, NDArray[np.bool_]]:
        parts = {"outcome": self.name, "baseline": self.change_from, "flag": self.flag}
        return {
            f"missing {part}": np.concatenate([c.missing_rows() for c in stack.columns(name)])
            for part, name in parts.items()
            if name is not None
        }

    def _drop_missing(self, stack: Stack) -> None:
        missing, before = self._missing(stack), stack.used
        is_lost = np.any([*missing.values()], axis=0)
        if self.missing_outcomes == "refuse" and is_lost.any():
            raise refusal(
                f"The outcome {self.name!r} is not known in {is_lost.sum():,} of {len(stack):,} "
                f"rows, the first being {stack.place(int(is_lost.argmax()))}. Fill them in, or "
                f"change {named('missing_outcomes', 'refuse')}."
            )
        describe_losses(stack, self.name, is_lost, keeps_trial=self.missing_outcomes == "model")
        for status, rows in missing.items():
            stack.drop(rows[np.isin(before, stack.used)], status)
        stack.check_losses()

    def _looks_binary(self, stack: Stack) -> bool:
        if self.change_from is not None or self.event_label is not None:
            return self.change_from is None
        columns = stack.columns(self.name)
        # More than two labels are then refused, unless the user says that they are scores.
        if "text" in map(kind_of, columns) or all(cells.is_labelled for cells in columns):
            return True
        numbers = stacked_numbers(columns)
        found = np.unique(numbers[~np.isnan(numbers)])
        return len(found) == 2 or bool(np.isin(found, (0, 1)).all())

    def _continuous(self, stack: Stack, coding: Coding) -> NDArray[np.float64]:
        self._drop_missing(stack)
        name = self.name
        y = stacked_numbers(stack.columns(name))
        coding.check_numbers(name, y)
        if self.change_from is not None:
            columns = stack.columns(self.change_from)
            baseline = stacked_numbers(columns)
            coding.check_numbers(columns[0].name, baseline)
            y = y - baseline
            if name_key(name) in ("chg", "pchg"):
                stack.notes.warn(
                    f"By its name {name!r} is already a change from baseline. If so, leave out "
                    f"{option('change_from')}, which subtracts the baseline again."
                )
        if np.ptp(y) == 0:
            raise ValueError(f"The outcome {name!r} is {y[0]:g} in every row that is used.")
        is_other = ~np.isin(y, (0, 1))
        is_flag_in_trial = set(y[stack.source == 0]) == {0, 1}
        if is_other.any() and (is_other.mean() < 0.1 or is_flag_in_trial) and len(set(y)) <= 4:
            stack.notes.warn(
                f"The outcome {name!r} is 0 or 1 in all but {is_other.sum()} rows, the first being "
                f"{stack.place(int(is_other.argmax()))}. If it is binary, correct those."
            )
        return y

    def _warn_of_other_type(self, stack: Stack, y: NDArray[np.float64]) -> None:
        """Warn of a status, or of a time beside a status, that is averaged as a measurement."""
        key = name_key(self.name)
        if _STATUS_NAME.fullmatch(key) and len(np.unique(y)) <= 5:
            stack.notes.warn(
                f"The codes of {self.name!r} are averaged as measurements. If some stand for an "
                f"event, name them with {option('event_label')}. If not, {kept(_AS_CONTINUOUS)}."
            )
            return
        names = {name_key(name): name for table in stack.tables for name in table.names}
        # Beside a column called "censored", some column is a time, whatever its name.
        is_time = bool(_TIME_NAME.fullmatch(key))
        if y.min() < 0 or (not is_time and any(map(_TIME_NAME.fullmatch, names))):
            return
        pattern = _STATUS_NAME if is_time else _FLAG_NAME
        if flags := [name for k, name in names.items() if k != key and pattern.fullmatch(k)]:
            stack.notes.warn(
                f"{self.name!r} is averaged as a measurement, although there is also "
                f"{brief_list(flags, 3)}. If it is a time to an event, its censored values are too "
                f"short: name its flag with {option('event')} or {option('censored')}. If not, "
                f"{kept(_AS_CONTINUOUS)}."
            )

    def _survival(self, stack: Stack, coding: Coding, flag: str) -> NDArray[Any]:
        flag = stack.tables[0].column(flag).name
        events = self._events(stack, coding, flag)
        y = np.empty(len(stack), dtype=[("event", np.bool_), ("time", np.float64)])
        y["event"], y["time"] = events, stacked_numbers(stack.columns(self.name))
        coding.check_numbers(self.name, y["time"])
        says = FLAGS.get(label_key(self.event_label))
        if self.event and says == "1" and _CENSORING_NAME.fullmatch(name_key(flag)):
            stack.notes.warn(
                f"Column {flag!r} is given as the event flag, but by its name 1 may mean censored. "
                f"If so, give it as {option('censored')} instead."
            )
        if self.censored and says == "0" and _EVENT_NAME.fullmatch(name_key(flag)):
            stack.notes.warn(
                f"Column {flag!r} is given as the censoring flag, but by its name 1 may mean an "
                f"event. If so, give it as {option('event')} instead."
            )
        return y

    def _times(self, stack: Stack, is_wanted: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The times of some rows, with NaN for the others."""
        columns = stack.columns(self.name, rows=is_wanted)
        time = np.full(len(stack), np.nan)
        time[is_wanted] = stacked_numbers(columns)
        if (is_negative := time[is_wanted] < 0).any():
            problem = "is a negative time. Correct it, or empty the cell."
            raise cell_error(columns, int(is_negative.argmax()), problem)
        return time

    def _events(self, stack: Stack, coding: Coding, name: str) -> NDArray[np.bool_]:
        """Drop the rows with no outcome, unless that selects by it, and find the others' events."""
        labels, censored = ColumnLabels(stack.columns(name)), self.censored is not None
        is_used = ~np.any([*self._missing(stack).values()], axis=0)
        status = Events(labels, is_used, stack.source, censored)
        if self.event_label is None:
            codes, no_events = status.meaning(True), status.meaning(False)
        else:
            codes = named_events(labels, self.event_label)
            no_events = [code for code in labels.present() if code not in codes]
        check_status(stack, labels, codes, no_events, censored)
        if self.flag:
            check_times(stack, self.name, self._times(stack, is_used), labels.codes, codes)
        self._drop_missing(stack)

        found = labels.listed(status.found)
        if not self.flag and len(status.found) == 1:
            raise ValueError(f"The outcome {name!r} is {found} in every row that is used.")
        if self.event_label is None:
            advice = Message(f" If it is a measurement, {kept(_AS_CONTINUOUS)}.")
            status.check_understood("" if self.flag else advice)
        codes = [code for code in codes if code in status.found]
        if not codes:
            raise ValueError(
                f"Column {name!r} holds only {found}, so no patient has an event. Check whether it "
                "flags events or censoring."
            )
        events = np.isin(labels.codes[is_used], codes)
        if not self.flag and events.all():
            raise refusal(
                f"{named('event_label')} names every value of the outcome {name!r}: {found}."
            )
        self.event_label = " or ".join(labels.texts[code] for code in codes)
        stack.notes.note(
            f"In column {name!r}, {self.event_label!r} counts as an event: {events.sum()} of the "
            f"{len(events)} rows used have one."
        )
        status.describe_others(codes, is_survival=bool(self.flag))
        coding.check_statuses(labels, labels.codes[is_used], codes, status.meaning(False))
        return events
