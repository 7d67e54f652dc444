"""Does a mother's smoking predict her child's wheeze, over four correlated yearly visits?"""

from _data import six_cities

from orthantsk import MultivariateProbit

X, y, shared = six_cities()
model = MultivariateProbit(shared=shared, fit_intercept="shared", random_state=0).fit(X, y)
print(model.summary())
later = model.conditional_proba(X[:1], given=[1, 1, None, None])[0, 2:]
print("Wheeze at 9 and at 10, given wheeze at 7 and 8:", later.round(3))

# The maximum that a deterministic quadrature finds, and smoking's estimate and error there.
smoke = model.summary().to_frame().loc["smoke"]
assert abs(model.log_likelihood_ + 794.7379) < 0.02
assert abs(smoke["estimate"] - 0.1586) < 0.005 and abs(smoke["std_error"] - 0.1010) < 0.005
