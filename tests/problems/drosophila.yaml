# Goldbeter's (1995) clock of the fruit fly, as a population of coupled, noisy cells in five variables.
sbml: drosophila.xml
parameters: {K: 0.3, D: 0.002}
fields: {mean_M: M}
inputs: {M: K*(mean_M - M)}
diffusion: {M: D, P0: D, P1: D, P2: D, Pn: D}
initial:
  M: {mean: 2.5, variance: 0.01}
  P0: {mean: 1.0, variance: 0.01}
  P1: {mean: 0.6, variance: 0.01}
  P2: {mean: 0.5, variance: 0.01}
  Pn: {mean: 0.6, variance: 0.01}
