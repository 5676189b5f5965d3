# Gonze's cell, as in Komin and colleagues (2011).
defaults:
  - /schema/gonze@_here_
  - _self_

name: gonze
K: 0.5  # coupling strength
D: 0.0  # noise intensity on X
L: 0.0  # light
n: 4.0  # Hill exponent
nu1: 0.7
K1: 1.0
nu2: 0.35
K2: 1.0
k3: 0.7
nu4: 0.35
K4: 1.0
k5: 0.7
nu6: 0.35
K6: 1.0
k7: 0.35
nu8: 1.0
K8: 1.0
nuc: 0.4
Kc: 1.0
variables:
  X: [0.0, 3.0]
  Y: [0.0, 12.0]
  Z: [0.0, 300.0]
  V: [0.0, 2.0]
initial:
  X: {lower: 0.0, upper: 1.0}
  Y: {lower: 0.0, upper: 1.0}
  Z: {lower: 0.0, upper: 1.0}
  V: {lower: 0.0, upper: 1.0}
