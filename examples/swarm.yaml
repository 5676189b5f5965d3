# Cells that attract each other, and spread only where they are crowded, as in a porous medium.
#   meanfield solve model=examples/swarm.yaml time.end=40
# Two groups draw together, and merge into one with a sharp edge.
variables:
  x: [-5, 5]
parameters: {A: 1, width: 1, pressure: 0.3}
kernels:
  pull: -x/width^2 * exp(-x^2/(2*width^2))
density: rho
drift: {x: A*pull}
diffusion: {x: pressure*rho}
initial:
  x: [{mean: -1.6, variance: 0.3, weight: 0.6}, {mean: 1.6, variance: 0.3, weight: 0.4}]
