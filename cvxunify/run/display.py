"""What `verbose` shows: a solver's log, or a progress bar."""

from cvxunify.errors import optional_module
from cvxunify.result import Result


class Display:
    def step(self, k: int, value: float, gap: float, seconds: float) -> None:
        raise NotImplementedError

    def attempt(self, name: str, outcome: str) -> None:
        """What has come of one way to a point or a bound."""

    def close(self, result: Result) -> None:
        raise NotImplementedError


class Log(Display):
    """Prints at steps 0, 1, 2, 4, …, and at least every few seconds."""

    def __init__(self, header: str) -> None:
        self._printed_at = 0.0
        self._outcomes: dict[str, str] = {}
        print(f"{header}\n{'step':>8} {'value':>18} {'gap':>10} {'seconds':>9}")

    def step(self, k: int, value: float, gap: float, seconds: float) -> None:
        if k & (k - 1) == 0 or seconds > self._printed_at + 3:
            self._printed_at = seconds
            print(f"{k:>8} {value:>18.10e} {gap:>10.2e} {seconds:>9.3f}", flush=True)

    def attempt(self, name: str, outcome: str) -> None:
        if self._outcomes.get(name) != outcome:
            self._outcomes[name] = outcome
            print(f"{'':>8} {name}: {outcome}", flush=True)

    def close(self, result: Result) -> None:
        print(result)


class ProgressBar(Display):
    def __init__(self, max_iter: int | None) -> None:
        self._bar = optional_module("tqdm.auto", "progress").tqdm(total=max_iter, unit="step")

    def step(self, k: int, value: float, gap: float, seconds: float) -> None:
        self._bar.set_postfix_str(f"value={value:.8g}, gap={gap:.1e}", refresh=False)
        self._bar.update()

    def close(self, result: Result) -> None:
        self._bar.close()
