"""What the benchmarks of the BART estimators share."""
