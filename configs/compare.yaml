defaults:
  - compare_schema
  - model: goodwin
  - light: dark
  - scheme: paper
  - parts/grid
  - parts/particles
  - parts/time
  - parts/protocols
  - parts/run
  - _self_
  - override hydra/job_logging: none

counts: null  # to run beside particles.count; null is 1, 3, 10, 30, ...
grids: null  # to run beside grid.cells; null is 1/3, 1/2 and 3/4 of it
particles:
  count: 10000  # cells in the largest network
  replicas: 100
time:
  end: 24

hydra:
  help:
    header: |
      usage: meanfield compare [key=value ...] [-m]

      Check the density against Monte Carlo runs of the same model. Examples:

        meanfield compare model.K=0.4 model.D=0.01
        meanfield compare time.end=1 time.save_every=0.1 particles.replicas=10000
