# An exponential integrate-and-fire neuron, in mV and ms. At its cut-off the drift is 9e9 mV/ms.
variables: {v: {range: [-90, 0], upper: {reset: -58, refractory: 0.1}}}
parameters: {I: 20}
drift: {v: (-70 - v + 2*exp((v + 50)/2) + I)/16.7}
diffusion: {v: 0.5}
initial: {v: {mean: -65, variance: 9}}
