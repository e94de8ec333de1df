# @package _global_
# A grainy sample that is pressed to half its height, in 16 frames of 3 views.
defaults:
  - override /series: drawn
