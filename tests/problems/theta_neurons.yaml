# Noisy theta neurons, which are quadratic integrate-and-fire ones on a circle. They are bistable.
variables: {th: {range: [-pi, pi], periodic: true}}
parameters: {eta: -8, J: 15, D: 1}
fluxes: {r: th}
calculus: stratonovich
drift: {th: 1 - cos(th) + (1 + cos(th))*(eta + J*r)}
diffusion: {th: D*(1 + cos(th))^2}
