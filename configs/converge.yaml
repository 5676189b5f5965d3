defaults:
  - converge_schema
  - model: goodwin
  - light: dark
  - scheme: paper
  - parts/grid
  - parts/run
  - _self_
  - override hydra/job_logging: none

grid:
  window: fixed
time:
  end: 1
  max_step: null
grids: null  # cells on the first axis; null is 1/8, 1/6, 1/4, 1/3 and all of grid.cells, or of 192
exact: false  # false measures against the finest grid; true needs a linear model
protocols: []

hydra:
  help:
    header: |
      usage: meanfield converge [key=value ...] [-m]

      Measure the density's error and its order over a ladder of grids. Examples:

        meanfield converge 'grids=[24,48,96,192]' scheme.reconstruction=constant
        meanfield converge exact=true model.n=0 'grids=[32,48,64]' grid.window=moving
