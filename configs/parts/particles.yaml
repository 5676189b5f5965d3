# @package _global_
particles:
  count: null  # cells in a network; null is the tissue's or wiring's, or 10,000
  replicas: 1  # independent networks
  integrator: auto  # euler, heun or rk4; auto is heun, or rk4 without noise
  chunk: null  # replicas that run at once; null suits the device
  bins: 64  # of each marginal
seed: 0  # fixes every random number
