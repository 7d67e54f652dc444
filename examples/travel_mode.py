"""How does the cost of flying change the way people travel?"""

import numpy as np
from _data import travel_mode

from orthantsk import MultinomialProbit

X, y, shared = travel_mode()
model = MultinomialProbit(shared=shared, base="air", scale_by="train", random_state=0).fit(X, y)
print(model.summary())
effects = model.marginal_effects(X)[:, X.columns.get_loc("gcost_air")]
for mode, effect in zip(model.classes_, effects):
    print(f"Ten dollars more by air moves the share of {mode} by {10 * effect:+.3f}")

# The maximum that a deterministic quadrature finds. What air loses, the other modes gain.
assert abs(model.log_likelihood_ + 190.0925) < 0.02
assert np.allclose(model.shared_coef_, [-0.009768, -0.037713], rtol=0.015)
assert effects[0] < 0 < effects[1:].min() and abs(effects.sum()) < 1e-5
