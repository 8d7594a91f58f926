includes: [base.yml]

dataset:
  train: {target: g}
model: {target: g}
outputs:
  g: {level: system}
loss_functions:
  - g: {fn: mae}
evaluation_metrics:
  metrics:
    g: [mae]
