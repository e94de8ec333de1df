# @package _global_
# A histological section whose two pieces move far apart, from 10 views.
data:
  case: hnsp
