defaults:
  - cycle_schema
  - model: goodwin
  - light: dark
  - scheme: remap
  - wiring: all_to_all
  - parts/grid
  - parts/job
  - parts/estimate
  - _self_
  - override hydra/job_logging: none

period: null  # a guess, to search from the start itself; or that of a model that reads the time
response: null  # a parameter, such as L, for the phase response curve
multipliers: 4  # how many of the largest to find
system: auto  # or density, or particles
start: null  # a .npy density or an earlier result, in place of model.initial
diversity: {}  # laws for per-cell values, such as +diversity.time_scale.sd=0.05
particles:
  count: null  # null is the tissue's cells, 100 diverse ones, or else 1
seed: 0
tissue: null

hydra:
  help:
    header: |
      usage: meanfield cycle [key=value ...] [-m]

      Find a periodic orbit, with its Floquet multipliers and its phase response. Examples:

        meanfield cycle model.K=0.6 model.D=0.01
        meanfield cycle model=locke response=L
