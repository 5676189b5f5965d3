# @package _global_
# What every command shares.
protocols: []  # such as [{parameter: K, value: 0.3, start: 84, stop: 168}]
precision: float32  # or float64
output: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}  # a sweep's jobs go in numbered folders here
overwrite: false  # whether a result that is already there may be replaced
plots: true
progress: true
cache: true  # keep compiled code between runs

hydra:
  run:
    dir: ${output}
  sweep:
    dir: ${output}
  # result.h5 records the configuration. Hydra's own files would be written before a run is
  # checked, and so over those of an earlier run.
  output_subdir: null
  help:
    template: |
      ${hydra.help.header}
      Keys and their values (docs/configuration.md explains each):

      $CONFIG
      Choices:

        model=goodwin, locke, gonze, bernard, kuramoto
        light=dark, constant, sine, square, clipped_sine
        scheme=paper, fifth (where there is a grid)
        wiring=all, autocrine, random, nearest, core_shell, file (simulate)

      Flags:

        -m                   sweep over values separated by commas
        --cfg job            print the configuration and stop
        --config-name FILE   take keys from a YAML file
        --hydra-help         the rest of Hydra's flags
