# SE_non-linear++: the velocity steers the embedding and the read-out.
includes: [charged_se_nonlinear.yml]
model: {velocity_attribute: true}
