SMALL = """
name = "<script>alert(1)</script> {x}"
[model]
potential = "mu * q^4 / 4"
q0 = "2 * exp(-x^2 - 2 * (y - 0.3)^2)"
[grid]
domain = [[-5, 5], [-4, 4]]
points = [24, 20]
boundary = ["periodic", "dirichlet"]
[time]
step = 0.05
end = 3
train_until = 2.5
[parameters.train]
mu = [0.5, 1.0]
[parameters.test]
mu = [0.8]
[reduce]
ranks = [6, 14]
methods = ["lifted", "psd", "spdeim"]
integrators = ["conserving", "kahan"]
"""
