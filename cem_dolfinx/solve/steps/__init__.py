"""One solve: the equation, and the linear and the Newton step."""
