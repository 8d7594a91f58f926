# small.yml with a second layer, dot products, wider features and more epochs, for those who can wait an hour or two.
includes: [small.yml]

model:
  density_radial_channels: 64
  density_channels: 48
  density_basis: 7  # with more radial functions, here and below, so large a model overfits
  radial_basis: 5
  num_layers: 2
  irreps_hidden: 64x0e+48x1o
  dot_products: 64

optim:
  max_epochs: 550
  eval_every_epochs: 10
  early_stopping: 30
  lr_initial: 3e-3
