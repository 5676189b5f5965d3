# A particle with friction in a double well, V = x^4/4 - x^2/2. Only the velocity has noise.
# The density settles to exp(-(v^2/2 + V)/T).
variables:
  x: [-3, 3]
  v: [-4, 4]
parameters: {gamma: 1, T: 0.4}
drift:
  x: v
  v: x - x^3 - gamma*v
diffusion: {v: gamma*T}
initial:
  x:
    - {mean: -1, variance: 0.1}
    - {mean: 1, variance: 0.1}
  v: {mean: 0, variance: 0.2}
