"""Reading the outcome, of any of the three types."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bartborrow._core.validation import check_choice
from bartborrow.io._coding import Coding
from bartborrow.io._covariates import stacked_numbers
from bartborrow.io._labels import Labels, cell_error, is_labelled
from bartborrow.io._spelling import FLAGS, label_key, label_text, name_key
from bartborrow.io._stack import Stack
from bartborrow.io._values import kind_of, missing_rows

_EVENT_WORDS = ("event", "dead", "died", "death", "deceased", "relapse", "relapsed", "progressed")
_NO_EVENT_WORDS = ("censored", "censor", "no event", "alive")
_CENSORING_NAMES = ("cnsr", "censor", "censored")


@dataclass
class Outcome:
    """The columns that make up the outcome. `read` settles `kind` and `event_label`."""

    name: str
    kind: str | None
    change_from: str | None
    event: str | None
    censored: str | None
    event_label: Any

    def __post_init__(self) -> None:
        check_choice(self.kind, "outcome_type", (None, "continuous", "binary", "survival"))
        if self.event is not None and self.censored is not None:
            raise ValueError("Give either event or censored, not both.")
        if self.flag is None and self.kind == "survival":
            raise ValueError(
                "A survival outcome needs a second column: event (1 for an event) or censored "
                "(1 for a censored time)."
            )
        if self.flag is not None and self.kind not in (None, "survival"):
            raise ValueError(
                f"event and censored are for a survival outcome, not a {self.kind} one."
            )
        if self.change_from is not None and (self.flag is not None or self.kind == "binary"):
            raise ValueError("Only a continuous outcome can be analysed as a change from baseline.")
        if self.event_label is not None and (self.change_from or self.kind == "continuous"):
            raise ValueError("A continuous outcome has no label for an event.")

    @property
    def flag(self) -> str | None:
        return self.censored if self.event is None else self.event

    def drop_missing(self, stack: Stack) -> None:
        parts = {"outcome": self.name, "baseline": self.change_from, "flag": self.flag}
        for part, name in parts.items():
            if name is not None:
                is_missing = np.concatenate([missing_rows(c) for c in stack.columns(name)])
                stack.drop(is_missing, f"missing {part}")

    def read(self, stack: Stack, coding: Coding) -> NDArray[Any]:
        """The outcome of the rows in use, none of which is missing."""
        name = stack.tables[0].column(self.name).name
        if self.flag is not None:
            self.kind = "survival"
            return self._survival(stack, coding, name, self.flag)
        if self.kind is None:
            self.kind = "binary" if self._looks_binary(stack) else "continuous"
            stack.notes.note(f"The outcome {name!r} is taken to be {self.kind}.")
        if self.kind == "binary":
            return self._events(stack, coding, name).astype(np.int64)
        y = stacked_numbers(stack.columns(name))
        coding.check_numbers(name, y)
        if self.change_from is not None:
            columns = stack.columns(self.change_from)
            baseline = stacked_numbers(columns)
            coding.check_numbers(columns[0].name, baseline)
            y = y - baseline
        if np.ptp(y) == 0:
            raise ValueError(f"The outcome {name!r} is {y[0]:g} in every row that is used.")
        is_other = ~np.isin(y, (0, 1))
        if 0 < is_other.mean() < 0.1 and len(np.unique(y)) <= 4:
            stack.notes.warn(
                f"The outcome {name!r} is 0 or 1 in all but {is_other.sum()} rows, the first being "
                f"{stack.place(int(is_other.argmax()))}. If it is binary, correct those."
            )
        return y

    def _looks_binary(self, stack: Stack) -> bool:
        if self.change_from is not None or self.event_label is not None:
            return self.change_from is None
        columns = stack.columns(self.name)
        # More than two labels are then refused, unless the user says that they are scores.
        if "text" in map(kind_of, columns) or all(map(is_labelled, columns)):
            return True
        return len(np.unique(stacked_numbers(columns))) <= 2

    def _survival(self, stack: Stack, coding: Coding, name: str, flag: str) -> NDArray[Any]:
        columns = stack.columns(name)
        y = np.empty(len(stack), dtype=[("event", np.bool_), ("time", np.float64)])
        y["time"] = stacked_numbers(columns)
        if (is_negative := y["time"] < 0).any():
            problem = "is a negative time. Correct it, or empty the cell."
            raise cell_error(columns, int(is_negative.argmax()), problem)
        coding.check_numbers(name, y["time"])
        flag = stack.tables[0].column(flag).name
        y["event"] = self._events(stack, coding, flag)
        says_yes = FLAGS.get(label_key(self.event_label)) == "1"
        if self.event and says_yes and name_key(flag) in _CENSORING_NAMES:
            stack.notes.warn(
                f"Column {flag!r} is given as the event flag, but by its name 1 may mean "
                "censored. If so, give it as the option censored instead."
            )
        return y

    def _event_code(self, stack: Stack, labels: Labels) -> int | None:
        """The label that stands for an event, or None if no row has an event."""
        found, name = labels.present(), labels.columns[0].name
        one, zero = map(labels.find, ("yes", "no") if labels.are_flags else ("1", "0"))
        if self.censored and self.event_label is None and name_key(name) == "cnsr":
            # In CDISC's ADaM, 0 is the event and each positive number a reason for censoring.
            has_zero = set(stack.source[labels.codes == zero]) == set(stack.source)
            if has_zero and all(key.isdigit() for key in labels.keys):
                return zero
        if len(found) > 2:
            rarest = int(np.argmin(np.bincount(labels.codes)))
            raise labels.error(
                int(np.argmax(labels.codes == rarest)),
                f"is one of {len(found)} values ({labels.listed(found)}), where there must be two, "
                "coded alike in every file." + self._continuous_advice(),
            )
        if self.event_label is not None:
            if (code := labels.find(self.event_label)) is None:
                raise ValueError(
                    f"No row has the event label {label_text(self.event_label)!r} in column "
                    f"{name!r}. The labels found are {labels.listed(found)}."
                )
            return code
        events, others = (labels.find_any(w, found) for w in (_EVENT_WORDS, _NO_EVENT_WORDS))
        if len(events) == 1 or len(others) == 1:
            return events[0] if len(events) == 1 else next(iter({*found} - {*others}), None)
        if set(found) <= {one, zero}:
            return zero if self.censored else one
        raise ValueError(
            f"Column {name!r} holds {labels.listed(found)}. Say which stands for the event, with "
            f"the option event_label.{self._continuous_advice()}"
        )

    def _continuous_advice(self) -> str:
        return "" if self.flag else " If it is a measurement, set the outcome's type to continuous."

    def _events(self, stack: Stack, coding: Coding, name: str) -> NDArray[np.bool_]:
        labels = Labels(stack.columns(name))
        if self.kind == "binary" and len(labels.texts) == 1:
            raise ValueError(
                f"The outcome {name!r} is {labels.texts[0]!r} in every row that is used."
            )
        code = self._event_code(stack, labels)
        if code is None:
            raise ValueError(
                f"Column {name!r} holds only {labels.listed(labels.present())}, so no patient has "
                "an event. Check whether it flags events or censoring."
            )
        events = labels.codes == code
        self.event_label = labels.texts[code]
        stack.notes.note(
            f"In column {name!r}, {self.event_label!r} counts as an event: {events.sum()} of the "
            f"{len(events)} rows used have one."
        )
        coding.check_numbers(name, events.astype(np.float64))
        for source in np.unique(stack.source).tolist():
            if len(set(events[stack.source == source])) == 1 < len(set(events)):
                stack.notes.warn(
                    f"Column {name!r} has a single value in source {stack.sources[source]!r}. "
                    "Check that every source codes it alike."
                )
        return events
