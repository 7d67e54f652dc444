from orthantsk._typing import Array, Poll

class Smoother:
    def __init__(
        self, steps: Array, reach: float, nearest: float, by_parts: bool, poll: Poll
    ) -> None: ...
    def run(self) -> tuple[float, Array]: ...
