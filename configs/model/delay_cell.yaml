# The delayed cell in the supplement of Bernard and colleagues (2007).
defaults:
  - /schema/delay_cell@_here_
  - _self_

name: delay_cell
K: 0.1  # coupling strength
L: 0.0  # light
s: 1.0  # multiplies the cell's own rates
n: 1.5
lag: 7.0  # hours
variables:
  x: [0.0, 4.0]
initial:
  x: {lower: 0.0, upper: 1.0}
