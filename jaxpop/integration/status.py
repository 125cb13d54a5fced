"""What became of a member. Statuses and basin labels share these codes."""

OK = 0
DIVERGED = -1
LEFT_DOMAIN = -2
UNRESOLVED = -3
SOLVER_FAILED = -4
NOT_ATTRACTING = -5
OUT_OF_ROOM = -6  # for a member's past. No result has it: the host makes room, and repeats the steps.

STATUS_NAMES = {
    OK: "ok",
    DIVERGED: "diverged",
    LEFT_DOMAIN: "left the domain",
    SOLVER_FAILED: "solver failed",
}

OUTCOME_NAMES = {
    DIVERGED: "diverged",
    LEFT_DOMAIN: "left the domain",
    UNRESOLVED: "unresolved",
    SOLVER_FAILED: "solver failed",
    NOT_ATTRACTING: "not attracting",
}
