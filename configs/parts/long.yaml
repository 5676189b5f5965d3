# @package _global_
defaults:
  - estimate
  - _self_

tolerance: null  # an error to get below, over each variable's spread; the run chooses how
budget: 600  # about the most seconds to spend on that
checkpoint_every: 300  # seconds; null writes no checkpoint, not even at the end
devices: 1  # on all hosts together
hosts:
  count: 1  # processes that run this same command
  rank: null  # this process's number, from 0; Slurm and Open MPI supply it
  coordinator: null  # host:port of rank 0; they supply this too
