# @package _global_
# An object with a lesion that its template lacks, from 12 views.
data:
  case: lesion
source: true
