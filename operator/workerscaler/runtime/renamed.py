"""Arguments that keep the names which they had in release 0.1.0."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def also_takes(**new_names: str) -> Callable[[F], F]:
    """`old="new"` lets callers pass the argument `new` by the keyword `old`."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            if not new_names.keys().isdisjoint(options):
                options = {new_names.get(name, name): value for name, value in options.items()}
            return function(*args, **options)

        vars(call)["old_names"] = tuple(new_names)
        return cast(F, call)

    return decorate
