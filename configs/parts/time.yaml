# @package time
end: 96  # in the model's unit, which is hours for clocks
save_every: 1  # the end is saved too
discard: null  # what period and amplitude skip; null is a quarter of the run
max_step: null  # null is end/200; end/100 for remap; less if particles need it
