# @package _global_
# The drawn patient, breathing freely through one turn of the gantry: 120 cone-beam views, one an instant.
defaults:
  - override /series: drawn
data:
  case: thorax
