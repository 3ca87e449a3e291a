import ast
from pathlib import Path

import pytest

import bartborrow
from bartborrow.report import _messages
from bartborrow.report._messages import with_flags


def test_every_reworded_phrase_is_still_in_one_of_the_packages_messages():
    strings = []
    for path in set(Path(bartborrow.__file__).parent.rglob("*.py")) - {Path(_messages.__file__)}:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        strings += [str(n.value) for n in nodes if type(n) is ast.Constant and n not in docstrings]
    text = "\n".join(strings)
    assert [phrase for phrase in _messages._PHRASES if phrase not in text] == []


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Raise the outcome model's n_burn and n_draws (or thin).",
            "Raise --burn and --draws (or --thin).",
        ),
        (
            "Lower prior_weight, or use borrowing='pooled'.",
            "Lower --prior-weight, or use --borrowing pooled.",
        ),
        ("horizon=9 is late: lower the horizon", "--horizon 9 is late: lower --horizon"),
        ("Say so with the options treated and control.", "Say so with --treated and --control."),
        (
            "Column 'a' of X is missing (NaN), or holds a category unseen in fit, in 2 row(s)",
            "Column 'a' is missing in 2 row(s)",
        ),
        ("Some gave a ConvergenceWarning", "Some gave a warning about convergence"),
        ("threshold must be small", "--threshold must be small"),
        ("n_draws.csv: the trial's column 'n_draws' isn't 'source=1'", None),
    ],
)
def test_messages_name_flags_but_leave_the_users_names_alone(message, expected):
    assert with_flags(message) == (expected or message)
