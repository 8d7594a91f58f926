includes: [base.yml]

dataset:
  train: {target: mu}
model: {target: mu}
outputs:
  mu: {level: system}
loss_functions:
  - mu: {fn: mae}
evaluation_metrics:
  metrics:
    mu: [mae]
