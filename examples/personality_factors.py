"""Do 25 questions about personality, answered from 1 to 6, measure five traits?"""

import numpy as np
import pandas as pd
from _common import effort
from _data import personality

from orthantsk import OrderedProbit

n_traits = effort(5, 2)
answers = personality()[1].iloc[: effort(None, 400), : 5 * n_traits]
model = OrderedProbit(correlation="factor", n_factors=n_traits, random_state=0).fit(None, answers)

# Each factor passes through one question, so the later ones hold what the earlier leave over.
print(pd.DataFrame(model.loadings_, index=answers.columns).round(2))
fewer = OrderedProbit(correlation="factor", n_factors=n_traits - 1, random_state=0)
print(f"BIC is {model.bic_:.0f}, and {fewer.fit(None, answers).bic_:.0f} with a factor less")

# The questionnaire was written for these traits. The loadings must give back the correlations
# of the answers, but for sampling error and for what rounding to six levels takes off them.
assert model.bic_ < fewer.bic_
misfit = model.loadings_ @ model.loadings_.T - answers.corr().to_numpy()
assert np.sqrt(np.mean(misfit[np.triu_indices_from(misfit, 1)] ** 2)) < 0.08
