# Cells on a ring that attract their neighbours and diffuse. Below a threshold in D they gather.
variables:
  x: {range: [-pi, pi], periodic: true, unit: rad}
parameters: {A: 1, width: 0.6, D: 0.1}
kernels:
  pull: -x/width^2 * exp(-x^2/(2*width^2))  # here x is the offset from another cell
drift: {x: A*pull}
diffusion: {x: D}
initial:
  x: {mean: 0, variance: 2}
