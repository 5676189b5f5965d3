# Diffusion in a box with two slow patches. The stationary density goes as 1/D.
variables: {x: [0, 6]}
drift: {x: 0}
diffusion: {x: "if(abs(x - 4.5) < 0.4, 0.01, if(abs(x - 1.5) < 0.4, 0.05, 0.1))"}
