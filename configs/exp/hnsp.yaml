# @package _global_
# A histological section whose two pieces move far apart, from 10 views.
defaults:
  - override /corrections: paper
data:
  case: hnsp
