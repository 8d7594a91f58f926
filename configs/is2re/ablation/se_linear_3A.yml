# A row of the paper's OC20 ablation.
includes: [../segnn.yml]

model:
  layer: se_linear
  width: 400  # about the parameter count of SEGNN
  l_features: 1
  l_attributes: 1
  cutoff: 3.0
