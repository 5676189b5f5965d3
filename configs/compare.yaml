defaults:
  - compare_schema
  - model: goodwin
  - light: dark
  - scheme: paper
  - parts/grid
  - parts/particles
  - parts/time
  - parts/run
  - _self_
  - override hydra/job_logging: none

time:
  end: 24
particles:
  count: 10000
  replicas: 100
counts: null  # network sizes to run beside particles.count; null is 1, 3, 10, 30, ...
grids: null  # cells to run beside grid.cells; null is a third, a half and three quarters of it
protocols: []

hydra:
  help:
    header: |
      usage: meanfield compare [key=value ...] [-m]

      Check the density against Monte Carlo runs of the same model. Examples:

        meanfield compare model.K=0.4 model.D=0.01
        meanfield compare time.end=1 time.save_every=0.1 particles.replicas=10000
