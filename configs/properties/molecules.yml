# Properties of molecules. Add --dataset.train.src and your `targets`.
includes: [small.yml]

model:
  cutoff: 7.5
  message_cutoff: 2.0
  embedding: density
  density_order: 3
  density_channels: 32
  density_basis: 16
  density_radial_channels: 32
  far_channels: 32
  num_layers: 4
  irreps_hidden: 128x0e+16x1o
  radial_basis: 8
  element_properties: true
  shared_head: true
  unit_in_columns: true
