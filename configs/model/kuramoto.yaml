# Phase oscillators. Gu, Wang and Liu (2009) have omega 0.35, b 0.1 and D 0.
defaults:
  - /schema/kuramoto@_here_
  - _self_

name: kuramoto
K: 0.4  # coupling strength
D: 0.1  # noise intensity
L: 0.0  # light
omega: 0.2617993877991494  # natural frequency, per hour
b: 0.0  # how much coupling slows a cell
variables:
  theta: [-3.141592653589793, 3.141592653589793]
initial:
  theta: {mean: 0.0, variance: 1.0}
