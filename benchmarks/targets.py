"""Prints each figure beside its target, and remembers the misses."""


class Targets:
    def __init__(self) -> None:
        self.missed: list[str] = []

    def show(
        self, case: str, figure: float, target: float, beside: str = "", *, at_least: bool = False
    ) -> None:
        is_met = figure >= target if at_least else figure <= target
        self.missed += [case] * (not is_met)
        goal = f"{'>=' if at_least else '<='} {target:g}"
        print(
            f"{case:54}{figure:8.2f}  {goal:8}{'ok' if is_met else 'MISSED':8}{beside}", flush=True
        )

    def exit(self) -> None:
        raise SystemExit(bool(self.missed))
