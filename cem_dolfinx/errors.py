"""The two ways a run can fail, and the warning it can give."""


class InputError(ValueError):
    """The input is wrong or unsupported. The command line exits with status 2."""


class SolverError(RuntimeError):
    """A computation failed. The command line exits with status 1."""


class NewtonFailure(SolverError):
    """Newton's method did not converge. A better start or a smaller step may help."""


class CemWarning(UserWarning):
    """The run goes on, but its input or its accuracy deserves a look."""


def require_fraction(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name}: expected a number between 0 and 1, got {value!r}")
