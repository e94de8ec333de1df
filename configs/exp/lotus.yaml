# @package _global_
# A lotus root from 12 fan-beam views.
defaults:
  - override /corrections: paper
data:
  case: lotus
