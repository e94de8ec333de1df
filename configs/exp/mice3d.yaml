# @package _global_
# A 3D volume from 10 parallel-beam views.
defaults:
  - override /corrections: paper
  - override /distance: ssd
data:
  case: mice3d
