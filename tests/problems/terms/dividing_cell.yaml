# A cell grows, and divides a while after it has reached a size. An enzyme follows it at once.
variables: {size: [0, 4], enzyme: [0, 4]}
drift: {size: size/2, enzyme: 1e6*(size - enzyme)}
initial: {size: 1.5, enzyme: 0}
events: [{when: size > 2, delay: 0.7, set: {size: size/2}}]
