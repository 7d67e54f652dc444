"""Are households loyal to a ketchup by taste (random effects) or by habit (AR(1) errors)?"""

from _common import effort
from _data import catsup

from orthantsk import MultinomialProbit

X, y, households, shared = catsup()
rows = households.groupby(households).cumcount() < effort(100, 3)
X, y, households = X[rows], y[rows], households[rows]
model = MultinomialProbit(
    shared=shared, covariance=effort("unstructured", "independent"), random_state=0
)
pooled = model.fit(X, y).log_likelihood_
print(model.fit(X, y, groups=households).summary())
print(f"Without the panel structure, the log-likelihood is {pooled:.1f}")
