"""The parts of their docstrings that the hierarchical models share."""

from bartborrow._core.docs import with_docs

_PARTS = {
    "categorical_features": """\
categorical_features : "from_dtype", None or array-like, default="from_dtype"
    The categorical columns of X, as names, positions or a boolean mask. "from_dtype" takes
    category dtypes, strings and booleans. Each level but the first gets a dummy.""",
    "source_variance": """\
source_variance : {"common", "separate"}, default="common"
    Whether the sources share one error variance. With "separate" a noisy source counts for
    less, but each needs an outcome that varies, and three more rows than coefficients.""",
    "classes": """\
classes : array-like of shape (2,) or None, default=None
    Both classes, if y may lack one. None takes those in y, which needs two.""",
    "sampling": """\
source : str, int or None, default=None
    The name or position of the column of X that says where a row came from.
n_chains : int, default=4
    The number of chains.
n_burn : int, default=250
    The sweeps that each chain discards first.
n_draws : int, default=250
    The draws that each chain keeps.
thin : int, default=1
    The sweeps for each kept draw.
n_jobs : int or None, default=None
    How many chains run at once, as in joblib. It does not change the draws.
random_state : int, RandomState, Generator or None, default=None
    The seed.
verbose : int, default=0
    Whether to show a progress bar.""",
    "sigma": """\
sigma_ : ndarray of shape (n_chains * n_draws,) or (n_chains * n_draws, n_sources)
    Draws of the error SD, in the units of y. With `source_variance="separate"` it has a
    column for each of `sources_`.""",
    "attributes": """\
sources_ : ndarray of shape (n_sources,)
    The sources' labels, sorted; `[0]` without a source column.
n_features_in_ : int
    The number of columns of X, the source included.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if all are strings.""",
}

with_shared_docs = with_docs(**_PARTS)
