defaults:
  - solve_schema
  - model: goodwin
  - light: dark
  - scheme: paper
  - parts/grid
  - parts/time
  - parts/protocols
  - parts/run
  - parts/long
  - _self_
  - override hydra/job_logging: none

fluctuations: {}  # coloured noise that all cells share, such as +fluctuations.K={sd:0.03,correlation_time:12,common:true}
seed: 0  # fixes the path of any noise that all cells share
time:
  snapshots: []  # times at which to keep the whole density

hydra:
  help:
    header: |
      usage: meanfield solve [key=value ...] [-m]

      Solve for the density of a population of cells. Examples:

        meanfield solve model.K=0.4 model.D=0.01 time.end=240 output=weak
        meanfield solve -m model.K=0.2,0.4,0.6 grid.cells=64
