from scipy import sparse

from orthantsk._typing import Array, Poll

def sweep(
    state: Array,
    own: Array,
    slopes: sparse.csr_array,
    table: Array,
    scale: Array,
    n_sweeps: int,
    key: int,
    poll: Poll,
) -> None: ...
def quadratic_form(state: Array, own: Array, form: sparse.csr_array, n: int) -> Array: ...
