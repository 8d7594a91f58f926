"""The fast path for scalars and vectors, where every contraction is a scaling or a dot product."""
