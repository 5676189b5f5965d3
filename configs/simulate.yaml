defaults:
  - simulate_schema
  - model: goodwin
  - parts/particles
  - parts/time
  - parts/run
  - _self_
  - override hydra/job_logging: none

hydra:
  help:
    header: |
      usage: meanfield simulate [key=value ...] [-m]

      Run a population as interacting cells. Examples:

        meanfield simulate particles.count=100 particles.replicas=100 time.end=400
        meanfield simulate particles.count=1000000 particles.integrator=euler seed=7
