# Cells in a double well, pulled towards their mean.
defaults:
  - /schema/desai_zwanzig@_here_
  - _self_

name: desai_zwanzig
D: 0.3  # noise intensity
theta: 1  # coupling strength
L: 0  # a tilt of the wells
variables:
  x: [-3, 3]
initial:
  x: {mean: 0.5, variance: 0.1}
