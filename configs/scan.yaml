defaults:
  - scan_schema
  - model: goodwin
  - light: dark
  - scheme: auto
  - wiring: all_to_all
  - parts/plane
  - parts/grid
  - parts/time
  - parts/network
  - parts/protocols
  - parts/run
  - parts/estimate
  - _self_
  - override hydra/job_logging: none

points: 10  # evenly spaced across the range
values: []  # in place of those
particles:
  count: null
  integrator: auto
  traces: 16  # cells whose own periods are measured
seed: 0

hydra:
  help:
    header: |
      usage: meanfield scan [key=value ...] [-m]

      Run at many values of one or two settings, in batches, and gather the measures. Examples:

        meanfield scan parameter=K 'range=[0.4,1]' points=4 model.D=0.01
        meanfield scan model=kuramoto parameter=K second_parameter=D 'second_values=[0.05,0.1,0.2]'
