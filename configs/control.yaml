defaults:
  - control_schema
  - model: goodwin
  - light: dark
  - scheme: auto
  - parts/grid
  - parts/time
  - parts/protocols
  - parts/run
  - parts/estimate
  - _self_
  - override hydra/job_logging: none

free: [L]  # the parameters to schedule, from the model's values
cost: null  # a formula, averaged over the cells and integrated over time
final_cost: null  # the same, at the end alone
target: null  # a result or a table, which the costs read as target
pieces: 24  # the schedule is constant on so many equal parts of the run
bounds: {}  # such as +bounds.L=[0,0.1]; by default there are none
iterations: 50  # the most steps of the search
system: auto  # or density, or particles
particles:
  count: null  # null is 1,000, or one without noise
seed: 0

hydra:
  help:
    header: |
      usage: meanfield control cost=FORMULA [key=value ...] [-m]

      Find the schedule of some parameters that makes a cost least. Examples:

        meanfield control "cost='(x - 1.2)^2 + 10*L^2'" '+bounds.L=[0,0.1]'
        meanfield control target=shifted "cost='(readout - target)^2'" pieces=48
