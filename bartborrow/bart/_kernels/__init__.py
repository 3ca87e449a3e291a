"""The compiled sampler and predictor. They know arrays, and nothing of trials."""
