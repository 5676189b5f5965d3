defaults:
  - bifurcate_schema
  - model: goodwin
  - scheme: fifth  # of the direct runs, as is the precision
  - wiring: all_to_all
  - parts/plane
  - parts/grid
  - parts/run
  - _self_
  - override hydra/job_logging: none

points: 9  # the fewest states across the range
eigenvalues: 4  # how many leading ones to follow
cycles: true  # whether to trace the rhythm round each unstable focus
continue_cycles: false  # whether to follow the periodic orbits from each Hopf point
time:
  end: null  # of those runs; null follows from the growth rate
particles:
  count: null  # null is the tissue's cells, 100 diverse ones, or else 1
seed: 0
tissue: null

hydra:
  help:
    header: |
      usage: meanfield bifurcate [key=value ...] [-m]

      Follow the stationary state along a parameter, and find where its stability changes. Examples:

        meanfield bifurcate parameter=K 'range=[0.1,1]' model.D=0.01
        meanfield bifurcate model.D=0 parameter=alpha 'range=[1.2,8]' \
          second_parameter=n 'second_values=[10,15,20]'
