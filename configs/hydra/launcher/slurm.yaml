# A job array. A job that runs out of time or is pre-empted writes a checkpoint and is requeued.
defaults:
  - submitit_slurm
  - _self_

name: meanfield
timeout_min: 240
signal_delay_s: 120  # the warning before the time limit
max_num_timeout: 100
gpus_per_node: ${slurm_gpus:${device},${oc.select:devices,1}}  # none with device=cpu
cpus_per_task: 4
mem_gb: 16
