# With charged.yml: SEGNN G+P and G, SE_non-linear++ and plain, SE_linear.
- model: {velocity_attribute: [true, false]}
- model: {layer: se_nonlinear, num_layers: 7, velocity_attribute: [true, false]}
- model: {layer: se_linear, num_layers: 7, l_features: 2, l_attributes: 2, velocity_attribute: false}
