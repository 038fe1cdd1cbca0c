"""Expression shapes: values, symbolic derivatives and interval bounds, on arrays."""
