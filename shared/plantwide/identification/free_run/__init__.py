"""A model's free run beside the data, by which `identify` and `fit` both judge their models."""
