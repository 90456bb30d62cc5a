"""The cvxpy method: the paper's programs, user rules and the solver loop. Private."""
