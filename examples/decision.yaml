# A choice between two answers. Evidence drifts and diffuses until it reaches one of two bounds.
#   meanfield solve model=examples/decision.yaml time.end=4 time.save_every=0.02
# The upper answer has the chance 1/(1 + exp(-v/D)) = 0.8320, and the mean time is 0.8300 s.
variables:
  evidence: {range: [-1, 1], lower: absorbing, upper: absorbing, unit: "1"}
parameters: {v: 0.8, D: 0.5}
drift: {evidence: v}
diffusion: {evidence: D}
initial: {evidence: 0}
time_unit: s
