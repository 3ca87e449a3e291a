"""What every estimator shares. Private: nothing here imports the rest of the package."""
