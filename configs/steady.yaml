defaults:
  - steady_schema
  - model: goodwin
  - parts/grid
  - parts/job
  - _self_
  - override hydra/job_logging: none

start: null  # a .npy density or an earlier result, in place of model.initial
diversity: {}  # laws for per-cell values, such as +diversity.time_scale.sd=0.05
eigenvalues: 4  # how many of the slowest to find
tolerance: null  # an error to get below, by finer and finer grids
budget: 600  # about the most seconds to spend on that

hydra:
  help:
    header: |
      usage: meanfield steady [key=value ...] [-m]

      Find a stationary density and its slowest eigenvalues, with no run in time. Examples:

        meanfield steady model=desai_zwanzig model.D=0.3
        meanfield steady model.K=0.4 model.D=0.01 eigenvalues=6
