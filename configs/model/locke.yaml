# Locke's cell, as in Gu, Wang and Liu (2009) and Gu and colleagues (2015).
defaults:
  - /schema/locke@_here_
  - _self_

name: locke
g: 1.0  # coupling strength
D: 0.0  # noise amplitude
L: 0.0  # light
tau: 1.0  # divides every rate but the coupling
n: 5.6645  # Hill exponent
alpha1: 6.8355
k1: 2.7266
alpha2: 8.4297
k2: 0.291
k3: 0.1177
alpha4: 1.0841
k4: 8.1343
k5: 0.3352
alpha6: 4.6645
k6: 9.9849
k7: 0.2282
alpha8: 3.5216
k8: 7.4519
alphac: 6.7924
kc: 4.8283
calculus: stratonovich  # or ito
noise: multiplicative  # or additive
variables:
  X: [0.0, 16.0]
  Y: [0.0, 16.0]
  Z: [0.0, 16.0]
  V: [0.0, 10.0]
initial:
  X: {lower: 0.0, upper: 1.0}
  Y: {lower: 0.0, upper: 1.0}
  Z: {lower: 0.0, upper: 1.0}
  V: {lower: 0.0, upper: 1.0}
