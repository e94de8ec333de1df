# @package _global_
# A brain phantom from 6 views within 60 degrees. The paper has data.noise=0, 0.05 and 0.1.
defaults:
  - override /corrections: paper
data:
  case: brain
