# @package _global_
parameter: K  # or a key, such as diversity.time_scale.sd
range: [0.1, 1.0]  # its first and last value
second_parameter: null  # another key, for a second axis
second_values: []  # the values on that axis
system: auto  # or density, or particles
