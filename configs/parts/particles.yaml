# @package _global_
particles:
  count: 10000  # cells in a network
  replicas: 1  # independent networks
  integrator: auto  # euler, heun or rk4; auto is heun, or rk4 without noise
  chunk: null  # replicas that run at once; null suits the device
  bins: 64  # of each marginal
  traces: 16  # cells whose paths are saved
seed: 0
