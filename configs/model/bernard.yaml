# The damped cell of Bernard and colleagues (2007).
defaults:
  - /schema/bernard@_here_
  - _self_

name: bernard
K: 0.9  # coupling strength
L: 0.0  # light
v1b: 9.0
k1b: 1.0
k1i: 0.56
p: 3.0
h: 2.0
k1d: 0.18
k2b: 0.3
q: 2.0
k2d: 0.1
k2t: 0.36
k3t: 0.02
k3d: 0.18
v4b: 1.0
k4b: 2.16
r: 3.0
k4d: 1.1
k5b: 0.24
k5d: 0.09
k5t: 0.45
k6t: 0.06
k6d: 0.18
k6a: 0.09
k7a: 0.003
k7d: 0.13
k8: 1.0
k8d: 4.0
kx1: 3.0
X1T: 15.0
kdx1: 4.0
kx2: 0.25
X2T: 15.0
kdx2: 10.0
variables:
  Y1: [0.0, 17.0]
  Y2: [0.0, 16.0]
  Y3: [0.0, 29.0]
  Y4: [0.0, 6.0]
  Y5: [0.0, 3.0]
  Y6: [0.0, 4.0]
  Y7: [0.0, 3.0]
  V: [0.0, 4.0]
  X1: [0.0, 32.0]
  X2: [0.0, 11.0]
initial:
  Y1: {lower: 0.0, upper: 2.3712}
  Y2: {lower: 0.0, upper: 2.2736}
  Y3: {lower: 0.0, upper: 4.0928}
  Y4: {lower: 0.0, upper: 0.7924}
  Y5: {lower: 0.0, upper: 0.4154}
  Y6: {lower: 0.0, upper: 0.57}
  Y7: {lower: 0.0, upper: 0.3858}
  V: {lower: 0.0, upper: 0.5684}
  X1: {lower: 0.0, upper: 4.6292}
  X2: {lower: 0.0, upper: 1.6218}
