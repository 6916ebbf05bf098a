"""What a flag does when it is given twice."""

import argparse
from typing import Any


class Store(argparse.Action):
    """Keeps the last value as argparse does, and notes in ``overruled`` a flag that lost one.

    Values by label add up.
    """

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        given = vars(namespace).setdefault("given", {})
        earlier = given.get(self.dest, value)
        if isinstance(earlier, dict) and isinstance(value, dict):
            value = earlier | value
            earlier = value | earlier
        if earlier != value:
            vars(namespace).setdefault("overruled", []).append((self.option_strings[0], earlier))
        given[self.dest] = value
        setattr(namespace, self.dest, value)


class YesOrNo(Store, argparse.BooleanOptionalAction):
    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        super().__call__(parser, namespace, not str(flag).startswith("--no-"))
