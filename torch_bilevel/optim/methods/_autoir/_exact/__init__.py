"""AutoIR with exact gradients: it learns the curvature, and follows the path of ``f + λ h``.

The arithmetic is NumPy's, in double precision, on all the parameters as one vector. Arrays are
replaced and never changed in place, so a checkpoint may share them.
"""
