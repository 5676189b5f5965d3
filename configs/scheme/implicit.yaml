# For stiff or diffusive problems and rare events, in one or two variables. It covers the fixed box.
defaults:
  - /schema/implicit@_here_
  - _self_

method: implicit
step_error: null  # the most mass by which a step may differ from a first-order one; null suits the grid
