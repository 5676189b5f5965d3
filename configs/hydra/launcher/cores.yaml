# As many jobs at once as there are cores.
defaults:
  - joblib
  - _self_

n_jobs: -1
batch_size: 1
