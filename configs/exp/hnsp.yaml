# @package _global_
# A histological section under a large rotation, from 10 views.
data:
  case: hnsp
