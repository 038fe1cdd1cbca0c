"""The splitting proximal loop, which finds stationary points."""
