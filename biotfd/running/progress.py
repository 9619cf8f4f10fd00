"""A progress bar over time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from biotfd.stepping.log import Step


@contextmanager
def progress_bar(start: float, end: float, shown: bool) -> Iterator[Callable[[Step], Step]]:
    """Gives a function that reports a step and passes it on."""
    with tqdm(total=1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}", disable=not shown) as bar:

        def report(step: Step) -> Step:
            if shown:
                bar.set_postfix_str(
                    f"t={step.t:.4g} dt={step.dt:.3g} order={step.order} sweeps={step.sweeps}", False
                )
                bar.update(min((step.t - start) / (end - start), 1) - bar.n)
            return step

        yield report
