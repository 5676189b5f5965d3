defaults:
  - fit_schema
  - model: goodwin
  - light: dark
  - scheme: auto
  - parts/grid
  - parts/protocols
  - parts/run
  - parts/estimate
  - _self_
  - override hydra/job_logging: none

data: null  # a CSV, TSV or xlsx file
column: null  # the signal's header or position; null is the one after the time; [a,b] or all for several wells
time_column: null  # null is the one that is plainly the time
block: null  # which of several tables in the file, from 1
interval: null  # hours between rows that have no times
time_range: null  # [first,last], in hours
exclude: []  # ranges of time to leave out, such as [[71,74]]
time_unit: null  # ms, s, min, h, d or w; null is the header's, or hours
decimal: null  # point or comma, where the file leaves it open
day_first: null  # likewise, whether 01/02 is in February
sheet: null  # of a workbook
free: [K]  # the parameters to fit, from the model's values
shared: []  # those that several wells have in common
bounds: {}  # such as +bounds.K=[0.1,1]; by default a factor of ten each way
readout: null  # the variable whose mean was recorded; null is the model's readout
calibrate: true  # whether to fit scale, offset, trend, starting phase and the clock's rate too
trend: 2  # the degree of the baseline
period_range: null  # [shortest,longest], in hours; null looks near the model's own period
loss: squares  # or robust, which outliers hardly sway
intervals: linear  # or profile, which fits the other parameters again at each end
iterations: 20  # the most steps of the search
system: auto  # or density, or particles
particles:
  count: null  # null is 1,000, or one without noise
seed: 0

hydra:
  help:
    header: |
      usage: meanfield fit data=FILE [key=value ...] [-m]

      Fit a model's parameters to a recording. Examples:

        meanfield fit data=plate.xlsx column=B3 'time_range=[8,72]' 'free=[K,D]'
        meanfield fit data=means.csv 'free=[K]' calibrate=false model.D=0.01
