"""The fast path for any order: message layers run in the frame of their edge.

Along the polar axis a product with harmonics keeps m, and is the same for ±m. Features in a frame
are one block per m = |m| >= 0, shaped `[1 or 2, edges, channels of all l >= m]`.
"""
