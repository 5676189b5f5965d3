# A leaky integrate-and-fire neuron just under its threshold, with little noise (mV, ms).
variables: {v: {range: [-20, 20], upper: {reset: 0, refractory: 2}}}
parameters: {mu: 19.9, sigma: 0.1, tau: 10}
drift: {v: (mu - v)/tau}
diffusion: {v: sigma^2/(2*tau)}
initial: {v: {lower: 0, upper: 20}}
