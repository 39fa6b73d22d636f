"""The discrete adjoint: gradients of any form, in any space, through the trajectory."""
