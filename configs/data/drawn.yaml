# @package _global_
# Presets use stand-ins that the project draws itself; no network.
data:
  source: drawn
# The drawn brain's best weights differ from those of the paper's brain.
baselines:
  metamorphosis_weight: 1e-5
  metamorphosis_source_weight: 10
