includes: [base.yml]

dataset:
  train: {target: zpve}
model: {target: zpve}
outputs:
  zpve: {level: system}
loss_functions:
  - zpve: {fn: mae}
evaluation_metrics:
  metrics:
    zpve: [mae]
