"""Measurements of speed and accuracy, for `python -m experiments.benchmark`. Not part of the stable interface."""
