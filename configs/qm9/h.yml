includes: [base.yml]

dataset:
  train: {target: h}
model: {target: h}
outputs:
  h: {level: system}
loss_functions:
  - h: {fn: mae}
evaluation_metrics:
  metrics:
    h: [mae]
