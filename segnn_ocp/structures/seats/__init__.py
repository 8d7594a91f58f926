"""Seating: a molecule is reduced to its kind and to one point, its seat, above its site.

A model of seats cannot see how high a molecule starts or how it is turned. The work is done by
tensors whose shapes do not depend on the data, so an exported model seats its molecules too.
"""
