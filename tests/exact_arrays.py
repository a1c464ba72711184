"""A regression with an array of coefficients, and its exact posterior."""

import functools

import numpy as np

U = np.array([[1.0, 0.9], [-1.0, -0.8], [0.5, 0.7], [2.0, 1.5]])
Y = np.array([1.5, -1.0, np.nan, 3.0])
REGRESSION = """dim J
input u[t, j] for j in J
b ~ MultivariateNormal([0, 1], cov=[[1, 0.3], [0.3, 2]])
a ~ Normal(b[1], 1)
x[1] ~ MultivariateNormal([a, 0], cov=[[1, 0.5], [0.5, 1]])
x[t, 1] ~ Normal(0.5 * x[t-1, 1] + x[t-1, 2], 1)
x[t, 2] = 0.5 * x[t-1, 2]
observe y[t] ~ Normal(x[t, 1] + a + b @ u[t], 1.5)"""


@functools.cache
def regression():
    """Everything is linear in independent Normals."""
    noise = np.eye(8)
    b = np.linalg.cholesky([[1, 0.3], [0.3, 2]]) @ noise[:2]
    a = b[0] + noise[2]
    x = np.linalg.cholesky([[1, 0.5], [0.5, 1]]) @ noise[3:5] + [a, 0 * a]
    first, rows = x[1], []
    for row in range(4):
        x = np.array([0.5 * x[0] + x[1] + noise[4 + row], 0.5 * x[1]]) if row else x
        rows.append(x[0] + a + U[row] @ b)
    seen = ~np.isnan(Y)
    design = np.array(rows)[seen]
    cov = np.linalg.inv(np.eye(8) + design.T @ design / 2.25)
    mean = cov @ design.T @ (Y - U[:, 1])[seen] / 2.25
    wanted = {"b[1]": (b[0], 0), "b[2]": (b[1], 1), "a": (a, 0), "x[1,2]": (first, 0), "x[4,1]": (x[0], 0)}
    return {"y": Y, "u": U}, {
        name: (row @ mean + shift, np.sqrt(row @ cov @ row)) for name, (row, shift) in wanted.items()
    }
