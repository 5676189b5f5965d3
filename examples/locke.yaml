# Locke's four-variable clock neuron with multiplicative noise, on a domain and from a start that
# suit a density. `model=locke` has the same equations.
time_unit: h
readout: V
calculus: stratonovich
variables:
  X: {range: [0, 16], unit: nM}
  Y: {range: [0, 10], unit: nM}
  Z: {range: [0, 10], unit: nM}
  V: {range: [0, 5], unit: nM}
parameters: {g: 1, D: 0.1, n: 5.6645}
fields: {F: V}
definitions:
  transcription: 6.8355/(1 + (Z/2.7266)^n)
  received: 6.7924*g*F/(4.8283 + g*F)
drift:
  X: transcription - 8.4297*X/(0.2910 + X) + received
  Y: 0.1177*X - 1.0841*Y/(8.1343 + Y)
  Z: 0.3352*Y - 4.6645*Z/(9.9849 + Z)
  V: 0.2282*X - 3.5216*V/(7.4519 + V)
diffusion: {X: (D*X)^2/2}
initial:
  X: {mean: 3, variance: 0.2}
  Y: {mean: 2, variance: 0.02}
  Z: {mean: 1.7, variance: 0.02}
  V: {mean: 1, variance: 0.02}
