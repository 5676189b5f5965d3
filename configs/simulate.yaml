defaults:
  - simulate_schema
  - model: goodwin
  - light: dark
  - wiring: all_to_all
  - parts/particles
  - parts/time
  - parts/network
  - parts/protocols
  - parts/run
  - parts/long
  - _self_
  - override hydra/job_logging: none

particles:
  traces: null  # cells whose paths are saved; null is all of a few, or else 16

hydra:
  help:
    header: |
      usage: meanfield simulate [key=value ...] [-m]

      Run a population as interacting particles. Examples:

        meanfield simulate particles.count=100 particles.replicas=100 time.end=400
        meanfield simulate model=gonze tissue=slice wiring=nearest +diversity.time_scale.sd=0.05 \
          light=square light.level=0.02 'light.shifts=[[480,-8]]' time.end=960
