# @package _global_
# A turned hand, half as bright as its template, from 5 views within 75 degrees.
defaults:
  - override /corrections: paper
data:
  case: hands
