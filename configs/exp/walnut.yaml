# @package _global_
# A walnut from 6 fan-beam views.
data:
  case: walnut
