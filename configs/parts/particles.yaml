# @package _global_
particles:
  count: null  # cells in a network; null is the tissue's or wiring's, or 10,000
  replicas: 1  # independent networks
  integrator: auto  # euler, heun, rk4 or implicit; auto is heun, rk4 without noise, implicit if stiff
  chunk: null  # replicas that run at once; null suits the device
  bins: 64  # of each marginal
seed: 0  # fixes every random number
