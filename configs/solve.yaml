defaults:
  - solve_schema
  - run
  - model: goodwin
  - scheme: paper
  - _self_
  - override hydra/job_logging: none

grid:
  cells: null  # one count, or one per variable; null takes the scheme's choice
  window: moving  # or fixed, which covers the model's domain
  tail: 5.0e-6  # about how much mass the moving window leaves out at each end
  min_width: 0.01  # the moving window's least width, as a fraction of the domain's

time:  # in the model's unit
  end: 96
  save_every: 1
  discard: null  # what period and amplitude skip; null is a quarter of the run
  snapshots: []  # times at which to keep the whole density
  max_step: null  # null is end/200

hydra:
  help:
    header: |
      usage: meanfield solve [key=value ...] [-m]

      Solve for the density of a population of cells. Examples:

        meanfield solve model.K=0.4 model.D=0.01 time.end=240 output=weak
        meanfield solve -m model.K=0.2,0.4,0.6 grid.cells=64
