"""Entry points for a checkout: `python -m experiments.run` and its companions."""
