# @package _global_
# A drawn patient with a plan and contours, from 10 cone-beam views.
data:
  case: thorax
