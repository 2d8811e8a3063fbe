"""Give a function that takes ``**options: Unpack[Group]`` the keywords of that group.

Type checkers and editors read the group. Here it becomes a signature, a docstring and checks.
"""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast, get_args

from xsynth.options.value_types import Option

F = TypeVar("F", bound=Callable[..., Any])

_SECTIONS = {
    "obs": """obs : Dataset or DataArray
    The observed record: monthly, weekly, daily or finer, and at least 10 complete years.""",
    "demand": """demand : float, DataArray, or a mapping of those by variable
    In the series' units, unless it states its own. A DataArray may run along ``month`` (1-12),
    ``time``, ``realization`` and sites. Each date holds until the next. Any other dimension,
    ``year`` too, becomes a dimension of the result.""",
    "capacity": """capacity : float, DataArray, or a mapping of those by variable
    A volume, in the units that `storage` gives unless it states its own. A DataArray may run
    along sites and realizations, and any other dimension becomes a dimension of the result.""",
    "initial": """initial : float, DataArray, or a mapping of those by variable, optional
    The storage before the first step, stated like the capacity. By default it is full. In an
    outlook it is today's: the run begins after the last day that was ``given``.""",
    "ensemble": """Dataset or DataArray
    The kind that the record was, with dimensions (realization, time, the record's others).
    Nothing is generated until values are asked for.""",
}
_AS_MADE = "By default, as when the ensemble was made."


@functools.cache
def options_of(group: Any) -> dict[str, Option]:
    return {name: get_args(field)[1] for name, field in group.__annotations__.items()}


def picked(group: Any, options: Mapping[str, Any]) -> Any:
    """Those of `options` that belong to `group`."""
    return {name: value for name, value in options.items() if name in options_of(group)}


def completed(group: Any, given: Mapping[str, Any]) -> Any:
    """Every option of `group`, checked, with its default wherever it is not given."""
    return {
        name: option.check(name, given.get(name, option.default))
        for name, option in options_of(group).items()
    }


def help_of(option: Option, as_made: bool = False) -> str:
    text = " ".join(option.help.split())
    off = " False ('none' in a command) switches that off." if option.can_be_off else ""
    return f"{text.partition(' By default')[0]} {_AS_MADE}{off}" if as_made else text


def keywords(as_made: Any = None) -> Callable[[F], F]:
    """The function then gets every option, checked. In its docstring, they replace ``{keywords}``.

    Options in the group `as_made` stay None unless given, for an ensemble's own record to settle.
    """
    unset = options_of(as_made) if as_made else {}

    def decorate(function: F) -> F:
        *plain, rest = inspect.signature(function).parameters.values()
        (group,) = get_args(rest.annotation)
        declared = options_of(group)
        defaults = {name: None if name in unset else o.default for name, o in declared.items()}

        @functools.wraps(function)
        def call(*args: Any, **given: Any) -> Any:
            arguments = {p.name: given.pop(p.name) for p in plain if p.name in given}
            for name in given.keys() - declared.keys():
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
            options = defaults | given
            for name, value in options.items():
                if value is not None or name not in unset:
                    options[name] = declared[name].check(name, value)
            return function(*args, **arguments, **options)

        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=default,
                annotation=get_args(group.__annotations__[name])[0],
            )
            for name, default in defaults.items()
        ]
        signature = inspect.signature(function).replace(parameters=[*plain, *added])
        cast(Any, call).__signature__ = signature
        cast(Any, call).__kwdefaults__ = {**(function.__kwdefaults__ or {}), **defaults}
        entries = (_entry(name, option, name in unset) for name, option in declared.items())
        sections = {**_SECTIONS, "keywords": "\n".join(entries)}
        call.__doc__ = re.sub(
            r"(?m)^( *)\{(\w+)\}$",
            lambda line: textwrap.indent(sections[line[2]], line[1]),
            function.__doc__ or "",
        )
        return cast(F, call)

    return decorate


def _entry(name: str, option: Option, as_made: bool) -> str:
    optional = ", optional" if as_made or option.default is None else ""
    text = textwrap.fill(help_of(option, as_made), 84)
    return f"{name} : {option.described}{optional}\n{textwrap.indent(text, '    ')}"
