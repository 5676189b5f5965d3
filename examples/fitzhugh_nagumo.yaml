# Excitable neurons, coupled through their voltage. Each is at rest until noise makes it fire.
variables:
  v: [-3, 3]
  w: [-1.5, 1.5]
parameters: {a: 1.05, epsilon: 0.1, K: 1, D: 0.1}
fields: {m: v}
drift:
  v: v - v^3/3 - w + K*(m - v)
  w: epsilon*(v + a)
diffusion: {v: D}
initial:
  v: {mean: -1, variance: 0.05}
  w: {mean: -0.6, variance: 0.01}
