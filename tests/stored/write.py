"""Adds the pickle of the current format version, with the results that it must keep giving.

Run it with the oldest supported NumPy, whose arrays every later one can read.
"""

import pickle
from pathlib import Path

import numpy as np

from bartborrow import (
    BARTClassifier,
    BARTRegressor,
    ExternalControlEffect,
    HLMRegressor,
    NNHMRegressor,
)
from bartborrow._core.stored import FORMAT_VERSION


def main():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(60), rng.integers(3, size=60), np.arange(60) % 2])
    y = X.sum(axis=1) + rng.normal(0, 0.2, 60)
    trial = np.column_stack([X, (np.arange(60) % 4 == 0)])
    short = {"n_chains": 2, "n_burn": 20, "n_draws": 5, "random_state": 0}
    mixed = {"source": 2, "categorical_features": [1], **short}
    cases = [
        (BARTRegressor(4, sparse=True, **mixed), X, y),
        (BARTClassifier(4, **mixed), X, y > 2),
        (HLMRegressor(**mixed), X, y),
        (NNHMRegressor(source=2, **short), X, y),
        (ExternalControlEffect(HLMRegressor(**short), treatment=3, source=2), trial, y),
    ]
    stored = []
    for model, data, outcome in cases:
        model.fit(data, outcome)
        is_effect = isinstance(model, ExternalControlEffect)
        methods = (
            ["effect_draws", "summary"] if is_effect else ["predict_draws", "predict_interval"]
        )
        calls = {name: () if name == "summary" else (data[:5],) for name in ["predict", *methods]}
        results = {
            name: (arguments, as_numbers(getattr(model, name)(*arguments)))
            for name, arguments in calls.items()
        }
        stored.append({"model": model, "X": data, "y": outcome, "results": results})
    with Path(__file__).with_name(f"models_v{FORMAT_VERSION}.pkl").open("xb") as file:
        pickle.dump(stored, file, protocol=4)


def as_numbers(result):
    return result.to_numpy(float, na_value=np.nan) if hasattr(result, "to_numpy") else result


if __name__ == "__main__":
    main()
