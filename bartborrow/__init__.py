"""Fast BART for scikit-learn, and borrowing of external controls in clinical trials."""

__version__ = "0.1.0"

__all__ = [
    "__version__",
]
