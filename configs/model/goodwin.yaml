# Abo, Carrillo and Layton's Table 1.
defaults:
  - /schema/goodwin@_here_
  - _self_

name: goodwin
alpha: 1.8  # transcription rate
n: 20  # Hill exponent
K: 0.5  # coupling strength
D: 0.005  # noise intensity
L: 0  # light
tau: 6.4885  # hours per unit of the equations' time
variables:
  x: [0, 2]
  y: [0, 2]
  z: [0, 2]
initial:
  x: {mean: 1.0, variance: 0.05}
  y: {mean: 0.9, variance: 0.02}
  z: {mean: 0.9, variance: 0.01}
