# @package _global_
parameter: K  # or a key, such as diversity.time_scale.sd
range: [0.1, 1.0]
second_parameter: null
second_values: []
system: auto  # or density, or particles
