"""The paper's six methods, with its priors and its chain."""

from bartborrow import BARTRegressor, ExternalControlEffect, HLMRegressor, NNHMRegressor


def paper_methods() -> dict[str, ExternalControlEffect]:
    """The methods under the paper's names, where a minus marks the trial alone."""
    models = {
        "BART": BARTRegressor(source_split_weight=1.0),
        "HLM": HLMRegressor(standardize=False),
        "NNHM": NNHMRegressor(standardize=False),
    }
    for model in models.values():
        model.set_params(n_chains=1, n_burn=100, n_draws=1000)
    return {
        name + mark: ExternalControlEffect(model, borrowing=borrowing)
        for mark, borrowing in (("", "adaptive"), ("-", "none"))
        for name, model in models.items()
    }
