from orthantsk._typing import Array

def regress(
    smooth: Array,
    place: Array,
    starts: Array,
    parents: Array,
    first: int,
    end: int,
    nugget: Array,
    least: Array,
    white: Array,
    coef: Array,
    variance: Array,
) -> int: ...
def pull_back(
    cov: Array,
    slopes: Array,
    place: Array,
    starts: Array,
    parents: Array,
    first: int,
    end: int,
    coef: Array,
    in_coef: Array,
    in_variance: Array,
    in_parameters: Array,
    in_white: Array,
) -> None: ...
