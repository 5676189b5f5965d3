# @package _global_
# What every command that takes a model shares.
defaults:
  - job
  - _self_

start: null  # a .npy density or an earlier result, in place of model.initial
diversity: {}  # laws for per-cell values, such as +diversity.time_scale.sd=0.05
precision: float32  # or float64
