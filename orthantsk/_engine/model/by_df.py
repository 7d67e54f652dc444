"""An event under one df, or under one for each of its problems."""

import numpy as np

from orthantsk._engine.model.event import Event
from orthantsk._engine.model.groups import Group, Groups
from orthantsk._engine.model.laws.build import law_for
from orthantsk._typing import Array


def under_df(event: Event, df: float | Array | None) -> Event | Groups:
    """The rows that have the same df go together. None and infinity are the normal."""
    if not isinstance(df, np.ndarray):
        return event.under(law_for(df, None))
    dfs = np.broadcast_to(df, event.batch_shape).ravel()
    order = np.argsort(dfs, kind="stable")
    values, starts = np.unique(dfs[order], return_index=True)
    groups = []
    for value, rows in zip(values.tolist(), np.split(order, starts[1:])):
        part = event.part(rows).under(law_for(value, None))
        groups.append(Group(part, rows, f"Among the problems with df={value:g}"))
    return Groups(groups, event.batch_shape)
