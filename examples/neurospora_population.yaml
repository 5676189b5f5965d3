# The Neurospora clock of Leloup, Gonze and Goldbeter (1999), as a population of coupled, noisy cells.
sbml: neurospora.xml
parameters: {K: 0.1, D: 0.002, L: 0}
fields: {mean_M: M}
inputs: {M: K*(mean_M - M) + L}
diffusion: {M: D}
initial: {M: {lower: 0, upper: 4}}
