# The means obey a linear equation, with one mode that grows fast among many that decay slowly.
variables: {v: [-4, 4], w: [-2, 2]}
parameters: {K: 1.5, eps: 0.01}
fields: {m: v}
drift: {v: -v + K*m - 0.2*w, w: eps*(v - w)}
diffusion: {v: 0.3, w: 0.1*eps}
initial: {v: {mean: 0, variance: 0.2}, w: {mean: 0, variance: 0.2}}
