# @package _global_
# The noise-free brain, beside the four methods of the paper's comparison.
defaults:
  - override /corrections: paper
data:
  case: brain
  noise: 0.0
baselines:
  enabled: true
