"""The one time loop: its schemes, the error in time, the choice of steps, the trajectory."""
