shape: null  # choose with light=NAME
level: null  # the brightest value; null is that of the model's paper
period: 24  # of a day and a night
day: null  # null is half of the period
shifts: []  # [time, delay] pairs
cells: all  # or core, a fraction, or a list of cell numbers
parameter: L  # what the light is added to
