# SEGNN G: node attributes from geometry alone.
includes: [charged.yml]
model: {velocity_attribute: false}
