"""How sure should a classifier be? Exact probabilities, against Laplace's approximation."""

from _common import effort
from sklearn.datasets import load_breast_cancer
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from orthantsk import GaussianProcessProbit

X, y = load_breast_cancer(return_X_y=True)
X, X_test, y, y_test = train_test_split(X, y, train_size=effort(400, 200), random_state=0)
scaler = StandardScaler().fit(X)
X, X_test = scaler.transform(X), scaler.transform(X_test)

model = GaussianProcessProbit(1.0 * RBF(5.0), random_state=0).fit(X, y)
laplace = GaussianProcessClassifier(1.0 * RBF(5.0)).fit(X, y)
print(model.summary())
ours, theirs = (log_loss(y_test, one.predict_proba(X_test)) for one in (model, laplace))
print(f"Log-loss on new tumours: {ours:.3f}, and {theirs:.3f} for scikit-learn's classifier")

# Joint draws answer questions that the probabilities of single cases cannot.
doubtful = abs(model.predict_proba(X_test)[:, 1] - 0.5).argsort()[:2]
draws = model.sample_latent(X_test[doubtful], 2000, random_state=0)
chance = (draws[:, 0] > draws[:, 1]).mean()
print(f"Of the two most doubtful, the first is the safer with chance {chance:.2f}")

assert ours < theirs
