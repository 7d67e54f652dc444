"""What makes a wine bitter, when each of nine judges uses the scale in their own way?"""

import numpy as np
from _data import wine

from orthantsk import OrderedProbit

X, y, judges = wine()
model = OrderedProbit(random=["intercept"]).fit(X, y, groups=judges)
print(model.summary())
print("Against judges who are all alike:", model.lr_test(OrderedProbit().fit(X, y)))
print(model.marginal_effects_summary(X, discrete=True))

for judge, mean, std in zip(model.groups_, model.random_effects_, model.random_effects_std_):
    print(f"Judge {judge} rates {mean[0]:+.2f} +/- {std[0]:.2f} from the average")
print("The first bottle, by a new judge:", model.predict_proba(X[:1])[0].round(2))
print("By judge 1:", model.predict_proba(X[:1], groups=[1])[0].round(2))

# The maximum that a deterministic quadrature finds. The estimates' own errors are about 0.3.
assert abs(model.log_likelihood_ + 80.9313) < 0.005
assert np.allclose(model.coef_, [1.7999, 1.0481], atol=0.01)
assert abs(np.sqrt(model.random_covariance_[0, 0]) - 0.6630) < 0.01
