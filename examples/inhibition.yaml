# Noisy integrate-and-fire neurons that inhibit each other after a delay, and so fire in a rhythm.
#   meanfield solve model=examples/inhibition.yaml time.save_every=0.1
variables:
  V: {range: [6, 20], upper: {reset: 10, refractory: rest}, unit: mV}
parameters:
  tau: 20    # the membrane's time constant, ms
  drive: 28  # mV
  J: 300     # the fall in V if every cell fired once, mV
  sigma: 2.5 # mV
  lag: 2     # ms
  rest: 2    # ms
fluxes: {rate: V}
drift: {V: "(drive - V)/tau - J*delay(rate, lag)"}
diffusion: {V: sigma^2/(2*tau)}
initial: {V: {mean: 15, variance: 2}}
time_unit: ms
