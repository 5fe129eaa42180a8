"""Links: the affine layers between activations, multiplied out for the neurons that matter."""
