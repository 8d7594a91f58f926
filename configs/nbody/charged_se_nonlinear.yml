includes: [charged.yml]
model: {layer: se_nonlinear, num_layers: 7, velocity_attribute: false}
