"""What any host needs in order to train: optimisers, losses, statistics, freezing and agreement
between ranks.
"""
