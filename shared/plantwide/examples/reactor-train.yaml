# A train of 3 unstable reactors and 3 columns of 19 stages, with recycles and one steam header.
# Each controller predicts its own part of the one model, and takes the rest from the others' plans.
format: 2
name: reactor-train
time_unit: min
sample_time: 10 s

mvs:
  Tc1: {unit: K, nominal: 309.493765, low: 280, high: 350, move_weight: 0.001}
  L1: {unit: mol/min, nominal: 92.096428, low: 0, high: 250, move_weight: 1}
  V1: {unit: mol/min, nominal: 147.089500, low: 0, high: 250, move_weight: 1}
  Tc2: {unit: K, nominal: 309.493765, low: 280, high: 350, move_weight: 0.001}
  L2: {unit: mol/min, nominal: 92.096428, low: 0, high: 250, move_weight: 1}
  V2: {unit: mol/min, nominal: 147.089500, low: 0, high: 250, move_weight: 1}
  Tc3: {unit: K, nominal: 309.493765, low: 280, high: 350, move_weight: 0.001}
  L3: {unit: mol/min, nominal: 92.096428, low: 0, high: 250, move_weight: 1}
  V3: {unit: mol/min, nominal: 147.089500, low: 0, high: 250, move_weight: 1}
cvs:
  T1: {unit: K, nominal: 350, setpoint: 350, weight: 2, rank: 2}
  xD1: {unit: mol/mol, nominal: 0.95, setpoint: 0.95, weight: 50000, rank: 3}
  xB1: {unit: mol/mol, nominal: 0.10, setpoint: 0.10, weight: 50000, rank: 3}
  T2: {unit: K, nominal: 350, setpoint: 350, weight: 2, rank: 2}
  xD2: {unit: mol/mol, nominal: 0.95, setpoint: 0.95, weight: 50000, rank: 3}
  xB2: {unit: mol/mol, nominal: 0.10, setpoint: 0.10, weight: 50000, rank: 3}
  T3: {unit: K, nominal: 350, setpoint: 350, weight: 2, rank: 2}
  xD3: {unit: mol/mol, nominal: 0.95, setpoint: 0.95, weight: 50000, rank: 3}
  xB3: {unit: mol/mol, nominal: 0.10, setpoint: 0.10, weight: 50000, rank: 3}
  steam: {unit: mol/min, nominal: 441.2685, high: 455, back_off: 0.5, weight: 1, rank: 1}

models:
  plant:
    type: equations
    inputs: [Tc1, L1, V1, Tc2, L2, V2, Tc3, L3, V3]
    parameters: {k0: 5.14e10, E_R: 8750, UA: 50000, dH: 50000, rho_cp: 239, Tf: 350, CAf: 1, F: 100, volume: 100,
                 alpha: 2, n: 19, f: 10, tray: 21, drum: 200}
    states:
      x1: &profile [
        0.95000, 0.90476, 0.85473, 0.80237, 0.75064, 0.70239, 0.65970, 0.62369, 0.59450, 0.57160, 0.55751,
        0.53551, 0.50238, 0.45507, 0.39248, 0.31750, 0.23767, 0.16265, 0.10000]
      x2: *profile
      x3: *profile
      CA1: 0.56744
      T1: 350
      CA2: 0.56744
      T2: 350
      CA3: 0.56744
      T3: 350
    equations: |
      steam = V1 + V2 + V3
      # Reactor 1 takes 70 % of its own column's distillate and 30 % of column 3's.
      recycle1 = 0.7 * D1 + 0.3 * D3
      returned1 = 0.7 * D1 * xD1 + 0.3 * D3 * xD3
      rate1 = k0 * exp(-E_R / T1) * CA1
      der(CA1) = ((F - recycle1) * CAf + returned1 - F * CA1) / volume - rate1
      der(T1) = F * (Tf - T1) / volume + dH * rate1 / rho_cp + UA * (Tc1 - T1) / (volume * rho_cp)
      D1 = V1 - L1
      xD1 = x1[1]
      xB1 = x1[n]
      y1[i] = alpha * x1[i] / (1 + (alpha - 1) * x1[i]) for i in 2..n
      drum * der(x1[1]) = V1 * (y1[2] - x1[1])
      tray * der(x1[i]) = L1 * (x1[i-1] - x1[i]) + V1 * (y1[i+1] - y1[i]) for i in 2..f-1
      tray * der(x1[f]) = L1 * x1[f-1] + F * CA1 - (L1 + F) * x1[f] + V1 * (y1[f+1] - y1[f])
      tray * der(x1[i]) = (L1 + F) * (x1[i-1] - x1[i]) + V1 * (y1[i+1] - y1[i]) for i in f+1..n-1
      drum * der(x1[n]) = (L1 + F) * x1[n-1] - V1 * y1[n] - (F - D1) * x1[n]
      # Reactor 2 takes 70 % of its own column's distillate and 30 % of column 1's.
      recycle2 = 0.7 * D2 + 0.3 * D1
      returned2 = 0.7 * D2 * xD2 + 0.3 * D1 * xD1
      rate2 = k0 * exp(-E_R / T2) * CA2
      der(CA2) = ((F - recycle2) * CAf + returned2 - F * CA2) / volume - rate2
      der(T2) = F * (Tf - T2) / volume + dH * rate2 / rho_cp + UA * (Tc2 - T2) / (volume * rho_cp)
      D2 = V2 - L2
      xD2 = x2[1]
      xB2 = x2[n]
      y2[i] = alpha * x2[i] / (1 + (alpha - 1) * x2[i]) for i in 2..n
      drum * der(x2[1]) = V2 * (y2[2] - x2[1])
      tray * der(x2[i]) = L2 * (x2[i-1] - x2[i]) + V2 * (y2[i+1] - y2[i]) for i in 2..f-1
      tray * der(x2[f]) = L2 * x2[f-1] + F * CA2 - (L2 + F) * x2[f] + V2 * (y2[f+1] - y2[f])
      tray * der(x2[i]) = (L2 + F) * (x2[i-1] - x2[i]) + V2 * (y2[i+1] - y2[i]) for i in f+1..n-1
      drum * der(x2[n]) = (L2 + F) * x2[n-1] - V2 * y2[n] - (F - D2) * x2[n]
      # Reactor 3 takes 70 % of its own column's distillate and 30 % of column 2's.
      recycle3 = 0.7 * D3 + 0.3 * D2
      returned3 = 0.7 * D3 * xD3 + 0.3 * D2 * xD2
      rate3 = k0 * exp(-E_R / T3) * CA3
      der(CA3) = ((F - recycle3) * CAf + returned3 - F * CA3) / volume - rate3
      der(T3) = F * (Tf - T3) / volume + dH * rate3 / rho_cp + UA * (Tc3 - T3) / (volume * rho_cp)
      D3 = V3 - L3
      xD3 = x3[1]
      xB3 = x3[n]
      y3[i] = alpha * x3[i] / (1 + (alpha - 1) * x3[i]) for i in 2..n
      drum * der(x3[1]) = V3 * (y3[2] - x3[1])
      tray * der(x3[i]) = L3 * (x3[i-1] - x3[i]) + V3 * (y3[i+1] - y3[i]) for i in 2..f-1
      tray * der(x3[f]) = L3 * x3[f-1] + F * CA3 - (L3 + F) * x3[f] + V3 * (y3[f+1] - y3[f])
      tray * der(x3[i]) = (L3 + F) * (x3[i-1] - x3[i]) + V3 * (y3[i+1] - y3[i]) for i in f+1..n-1
      drum * der(x3[n]) = (L3 + F) * x3[n-1] - V3 * y3[n] - (F - D3) * x3[n]

controllers:
  reactor1: {type: nonlinear, model: plant, states: [CA1, T1], mvs: [Tc1], cvs: [T1], horizon: 10}
  column1: {type: linear, model: plant, states: [x1], mvs: [L1, V1], cvs: [xD1, xB1, steam], horizon: 30}
  reactor2: {type: nonlinear, model: plant, states: [CA2, T2], mvs: [Tc2], cvs: [T2], horizon: 10}
  column2: {type: linear, model: plant, states: [x2], mvs: [L2, V2], cvs: [xD2, xB2, steam], horizon: 30}
  reactor3: {type: nonlinear, model: plant, states: [CA3, T3], mvs: [Tc3], cvs: [T3], horizon: 10}
  column3: {type: linear, model: plant, states: [x3], mvs: [L3, V3], cvs: [xD3, xB3, steam], horizon: 30}

coordination:
  target: {type: nonlinear, model: plant, sample_time: 1}

scenarios:
  grade-change:
    description: Purer products than the steam header can give, so the columns have to share it.
    plant: plant
    duration: 60
    events:
      - {at: 0, setpoints: {T1: 358, xD1: 0.99, xB1: 0.03}}
      - {at: 0, setpoints: {T2: 354, xD2: 0.97, xB2: 0.05}}
      - {at: 0, setpoints: {T3: 346, xD3: 0.98, xB3: 0.06}}
