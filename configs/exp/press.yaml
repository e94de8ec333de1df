# @package _global_
# The strain in a core of rock under a press, from 8 views.
data:
  case: press
strain:
  enabled: true
