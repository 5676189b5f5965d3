# The quickest way to a given accuracy: semi-Lagrangian steps, with no CFL condition.
defaults:
  - /schema/remap@_here_
  - _self_

method: remap
step_error: null  # the most that a step may err by, over the density's spread; null suits the grid
