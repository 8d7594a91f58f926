includes: [base.yml]

dataset:
  train: {target: r2}
model: {target: r2}
outputs:
  r2: {level: system}
loss_functions:
  - r2: {fn: mae}
evaluation_metrics:
  metrics:
    r2: [mae]
