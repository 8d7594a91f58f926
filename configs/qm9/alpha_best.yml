# Our most accurate recipe for twenty minutes on one CPU thread. This is not the paper's recipe.
includes: [alpha_quick.yml]

dataset:
  train:
    transforms:
      element_references: {fit: {targets: [alpha]}}

model:
  cutoff: 3.0
  smooth_cutoff: true
  num_layers: 3
  l_attributes: 1
  readout: per_atom

optim:
  max_epochs: 5
  eval_every_epochs: 5
  optimizer: SOAP
