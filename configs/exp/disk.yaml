# @package _global_
# A disk that grows and keeps its mass, from 5 views within 90 degrees.
defaults:
  - override /corrections: paper
  - override /pde: continuity
  - override /regularizer: third_order
data:
  case: disk
