defaults:
  - converge_schema
  - model: goodwin
  - light: dark
  - scheme: paper
  - parts/grid
  - parts/protocols
  - parts/run
  - _self_
  - override hydra/job_logging: none

grids: null  # cells on the first axis; null is [24,32,48,64,192], scaled to grid.cells
exact: false  # false measures against the finest grid; true needs a linear model
grid:
  window: fixed  # or moving
time:
  end: 1  # when the error is measured
  max_step: null  # null is end/200, or end/100 for remap

hydra:
  help:
    header: |
      usage: meanfield converge [key=value ...] [-m]

      Measure the density's error and its order over a ladder of grids. Examples:

        meanfield converge 'grids=[24,48,96,192]' scheme.reconstruction=constant
        meanfield converge exact=true model.n=0 'grids=[32,48,64]' grid.window=moving
