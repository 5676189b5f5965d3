# The mammalian clock of Leloup and Goldbeter (2003).
defaults:
  - /schema/leloup_goldbeter@_here_
  - _self_

name: leloup_goldbeter
K: 0.0  # coupling strength
L: 0.0  # light
tau: 1.0  # divides every rate but coupling and light
n: 4.0  # Hill exponent of Per and Cry
m: 2.0  # Hill exponent of Bmal1
vsP: 1.5
vsC: 1.1
vsB: 1.0
KAP: 0.7
KAC: 0.6
KIB: 2.2
vmP: 1.1
vmC: 1.0
vmB: 0.8
KmP: 0.31
KmC: 0.4
KmB: 0.4
kdmp: 0.01
kdmc: 0.01
kdmb: 0.01
ksP: 0.6
ksC: 1.6
ksB: 0.12
k1: 0.4
k2: 0.2
k3: 0.4
k4: 0.2
k5: 0.4
k6: 0.2
k7: 0.5
k8: 0.1
kdn: 0.01
kdnc: 0.12
Kp: 0.1
Kdp: 0.1
Kd: 0.3
V1P: 0.4
V2P: 0.3
V1C: 0.6
V2C: 0.1
V1PC: 0.4
V2PC: 0.1
V3PC: 0.4
V4PC: 0.1
V1B: 0.5
V2B: 0.1
V3B: 0.5
V4B: 0.2
vdPC: 0.7
vdCC: 0.7
vdPCC: 0.7
vdPCN: 0.7
vdBC: 0.5
vdBN: 0.6
vdIN: 0.8
variables:
  Mp: [0.0, 10.0]
  Mc: [0.0, 10.0]
  Mb: [0.0, 20.0]
  Pc: [0.0, 10.0]
  Cc: [0.0, 20.0]
  Pcp: [0.0, 10.0]
  Ccp: [0.0, 10.0]
  PCc: [0.0, 10.0]
  PCn: [0.0, 10.0]
  PCcp: [0.0, 10.0]
  PCnp: [0.0, 10.0]
  Bc: [0.0, 10.0]
  Bcp: [0.0, 10.0]
  Bn: [0.0, 10.0]
  Bnp: [0.0, 10.0]
  In: [0.0, 10.0]
initial:
  Mp: {lower: 0.0, upper: 1.0}
  Mc: {lower: 0.0, upper: 1.0}
  Mb: {lower: 0.0, upper: 1.0}
  Pc: {lower: 0.0, upper: 1.0}
  Cc: {lower: 0.0, upper: 1.0}
  Pcp: {lower: 0.0, upper: 1.0}
  Ccp: {lower: 0.0, upper: 1.0}
  PCc: {lower: 0.0, upper: 1.0}
  PCn: {lower: 0.0, upper: 1.0}
  PCcp: {lower: 0.0, upper: 1.0}
  PCnp: {lower: 0.0, upper: 1.0}
  Bc: {lower: 0.0, upper: 1.0}
  Bcp: {lower: 0.0, upper: 1.0}
  Bn: {lower: 0.0, upper: 1.0}
  Bnp: {lower: 0.0, upper: 1.0}
  In: {lower: 0.0, upper: 1.0}
