# @package _global_
estimate_error: true  # whether to measure the error, by a second run
