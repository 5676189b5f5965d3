# A job on each GPU of this node, or on each group of `devices` of them.
defaults:
  - joblib
  - _self_

n_jobs: ${gpu_groups:${oc.select:devices,1}}
batch_size: 1
