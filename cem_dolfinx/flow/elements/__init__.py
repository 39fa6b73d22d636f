"""First-order elements on a box."""
