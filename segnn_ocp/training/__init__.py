"""What any host needs to train: a model's start from its data, optimisers, losses and freezing."""
