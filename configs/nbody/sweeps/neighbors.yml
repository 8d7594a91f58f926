# For any gravity config.
model.neighbors: [5, 20, 50]
