# Eaton's batch reactor (1992, section 2.3.3). A becomes the product B or the waste C; heat speeds up both, but C more.
format: 2
name: batch-reactor
time_unit: h
sample_time: 0.05

mvs:
  u: {nominal: 1, low: 0, high: 5, description: rate constant of A to B}
cvs:
  A: {nominal: 1}
  B: {nominal: 0}

models:
  reactor:
    type: equations
    inputs: [u]
    parameters: {alpha: 0.5, p: 2}
    states: {A: 1, B: 0}
    equations: |
      der(A) = -(u + alpha * u^p) * A
      der(B) = u * A

optimize: {model: reactor, duration: 1, steps: 20, maximize: B}

controllers:
  yield: {type: nonlinear, model: reactor, mvs: [u], cvs: [A, B], batch: {duration: 1}, maximize: B}

scenarios:
  one-batch: {plant: reactor, duration: 1.05}
