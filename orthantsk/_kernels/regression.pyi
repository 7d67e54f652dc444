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
