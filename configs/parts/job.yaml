# @package _global_
# What every command shares.
device: ${oc.env:MEANFIELD_DEVICE,auto}  # auto, cpu, or gpu, which is an error where there is none
output: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}  # a sweep's jobs go in numbered folders here
overwrite: false  # whether a result that is already there may be replaced
resume: false  # whether to go on from what is there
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
  callbacks:
    sweep:
      _target_: meanfield.cli.sweeps.Opening
  help:
    template: |
      ${hydra.help.header}
      Keys and their values (docs/configuration.md explains each):

      $CONFIG
      Choices, where a command has the key:

        model=goodwin, locke, gonze, bernard, kuramoto, desai_zwanzig, or a YAML file
        light=dark, constant, sine, square, clipped_sine
        scheme=paper, fifth
        wiring=all_to_all, autocrine, random, nearest, core_shell, custom
        hydra/launcher=cores, gpus, slurm (with -m)

      Flags:

        -m                   sweep over values separated by commas
        --cfg job            print the configuration and stop
        --config-name FILE   take keys from a YAML file
        --hydra-help         the rest of Hydra's flags
