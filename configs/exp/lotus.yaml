# @package _global_
# A lotus root from 12 fan-beam views.
data:
  case: lotus
