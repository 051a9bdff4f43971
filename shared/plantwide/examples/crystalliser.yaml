# Eaton's seeded batch crystalliser (1992, section 2.4.1): the cooling curve that grows the seeds and makes few new
# crystals. The size distributions are carried as their moments; sizes are in micrometres, per gram of solvent.
format: 2
name: crystalliser
time_unit: min

mvs:
  T: {unit: K, nominal: 298.48, low: 273, high: 313}

models:
  vessel:
    type: equations
    inputs: [T]
    outputs: [S, G]
    parameters: {kg: 8.64e9, g: 1.5, Eg_R: 4859, kb: 2.14e15, b: 2.25, Eb_R: 7517, density: 2.66, kv: 1.5}
    states:
      c: 0.1742
      grown: 0
      seeds: [66.6667, 18333.3, 5.05e6, 1.39333e9]   # moments 0 to 3 of a parabola from 250 to 300
      nuclei: {value: 0, size: 4}
    equations: |
      saturation = -0.0763 - 1.44e-3 * T + 7.14e-6 * T^2
      S = smooth_max(c / saturation - 1, 0, 1e-4)
      G = kg * S^g * exp(-Eg_R / T)
      B = kb * S^b * exp(-Eb_R / T)
      der(c) = -3e-12 * kv * density * G * (seeds[3] + nuclei[3])
      der(grown) = G
      der(seeds[1]) = 0
      der(nuclei[1]) = B
      der(seeds[i]) = (i - 1) * G * seeds[i - 1] for i in 2..4
      der(nuclei[i]) = (i - 1) * G * nuclei[i - 1] for i in 2..4

optimize:
  model: vessel
  duration: 60
  steps: 30
  minimize: nuclei[4] / seeds[4]
  end: [c <= 0.13]
  plots:
    - title: Final size distribution
      x_label: size, µm
      curves:   # all crystals grow alike, so a nucleus's size tells when it was born
        - {x: final(grown) - grown, y: B / G}
        - {x: final(grown) + 250 + 50 * time / 60, y: 8 * time / 60 * (1 - time / 60)}
