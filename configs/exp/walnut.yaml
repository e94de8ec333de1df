# @package _global_
# A walnut from 6 fan-beam views.
defaults:
  - override /corrections: paper
data:
  case: walnut
