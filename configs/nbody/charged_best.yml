# The most accurate charged 5-body recipe that was found here. It is not the paper's.
includes: [charged.yml]

model:
  inverse_distances: true

optim:
  optimizer: SOAP
  optimizer_params: {weight_decay: 0.02}
  lr_initial: 5e-3
