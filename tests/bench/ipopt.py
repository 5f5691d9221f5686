"""The ample case as a nonlinear program for IPOPT, through casadi."""

import time

import casadi
import numpy as np


def solve(scenario):
    """The application rates, and the seconds that IPOPT took without building the problem."""
    apps = [app for ue in scenario.ues for app in ue.apps]
    priorities = [priority for ue in scenario.ues for priority in ue.priorities()]
    rates = casadi.SX.sym("x", len(apps))
    objective = 0
    for index, (app, priority) in enumerate(zip(apps, priorities, strict=True)):
        x, u = rates[index], app.utility
        if app.shape == "sigmoid":
            rise = casadi.log(-casadi.expm1(-u.a * x))
            objective += priority * (rise - casadi.log1p(casadi.exp(u.a * (u.b - x))))
        else:
            objective += priority * casadi.log(casadi.log1p(u.k * x))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    problem = {"x": rates, "f": -objective, "g": casadi.sum1(rates)}
    solver = casadi.nlpsol("cell", "ipopt", problem, {"ipopt": options, "print_time": False})
    floors = np.array([app.target for app in apps])
    start = floors + (scenario.capacity - floors.sum()) / len(apps)
    began = time.perf_counter()
    found = solver(x0=start, lbx=floors, lbg=scenario.capacity, ubg=scenario.capacity)
    return np.array(found["x"]).ravel(), time.perf_counter() - began
