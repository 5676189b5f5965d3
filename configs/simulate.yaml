defaults:
  - simulate_schema
  - model: goodwin
  - light: dark
  - wiring: all
  - parts/particles
  - parts/time
  - parts/run
  - _self_
  - override hydra/job_logging: none

particles:
  traces: null  # cells whose paths are saved; null is all of a small network, or else 16
tissue: null  # or slice, or lobes
diversity: {}  # laws for per-cell values, such as +diversity.time_scale.sd=0.05
fluctuations: {}  # coloured noise, such as +fluctuations.K={sd:0.03,correlation_time:12}
common_noise: false  # whether all cells of a network feel the same white noise

hydra:
  help:
    header: |
      usage: meanfield simulate [key=value ...] [-m]

      Run a population as interacting cells. Examples:

        meanfield simulate particles.count=100 particles.replicas=100 time.end=400
        meanfield simulate model=gonze tissue=slice wiring=nearest +diversity.time_scale.sd=0.05 \
          light=square light.level=0.02 'light.shifts=[[480,-8]]' time.end=960
