# @package _global_
# What every command shares.
device: ${oc.env:MEANFIELD_DEVICE,auto}  # auto, cpu, or gpu, which is an error where there is none
output: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}  # a sweep's jobs go in numbered folders here
overwrite: false  # whether a result that is already there may be replaced
resume: false  # whether to go on from what is there
plots: true  # whether to draw the figures
progress: true  # whether to show the time left
cache: true  # whether to keep compiled code between runs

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
