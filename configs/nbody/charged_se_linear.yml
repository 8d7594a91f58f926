includes: [charged.yml]
model: {layer: se_linear, num_layers: 7, l_features: 2, l_attributes: 2, velocity_attribute: false}
