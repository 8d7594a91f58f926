includes: [base.yml]

dataset:
  train: {target: lumo}
model: {target: lumo}
outputs:
  lumo: {level: system}
loss_functions:
  - lumo: {fn: mae}
evaluation_metrics:
  metrics:
    lumo: [mae]
