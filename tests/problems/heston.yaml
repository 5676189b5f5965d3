# Heston's stochastic volatility, whose variance touches zero. E v stays 0.04, and E x is -0.02 t.
variables: {x: {range: [-3, 2], walls: false}, v: [0, 3]}
parameters: {k: 0.5, level: 0.04, xi: 1, rho: -0.7}
drift: {x: -v/2, v: k*(level - v)}
diffusion: {x: v/2, v: xi^2*v/2}
correlations: [[x, v, rho]]
initial: {x: 0, v: 0.04}
