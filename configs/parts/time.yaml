# @package time
# In the model's unit.
end: 96
save_every: 1
discard: null  # what period and amplitude skip; null is a quarter of the run
max_step: null  # null is end/200, or less for particles if the model needs it
