"""How does the cost of flying change the way people travel?"""

from _data import travel_mode

from orthantsk import MultinomialProbit

X, y, shared = travel_mode()
model = MultinomialProbit(shared=shared, base="air", scale_by="train", random_state=0).fit(X, y)
print(model.summary())
effects = model.marginal_effects(X)[:, X.columns.get_loc("gcost_air")]
for mode, effect in zip(model.classes_, effects):
    print(f"Ten dollars more by air moves the share of {mode} by {10 * effect:+.3f}")
