# The built-in model=goodwin, as equations.
time_unit: h
variables: {x: [0, 2], y: [0, 2], z: [0, 2]}
parameters: {alpha: 1.8, n: 20, K: 0.5, D: 0.005, tau: 6.4885}
fields: {m: x}
drift:
  x: (alpha/(1 + z^n) - x + K*(m - x))/tau
  y: (x - y)/tau
  z: (y - z)/tau
diffusion: {x: D/tau}
initial:
  x: {mean: 1.0, variance: 0.05}
  y: {mean: 0.9, variance: 0.02}
  z: {mean: 0.9, variance: 0.01}
