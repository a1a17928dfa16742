"""Groups of options, so that no command repeats a list of them.

A group is a dataclass that derives from `Group` and annotates its fields as typer's options. A
command declares one parameter of that class. The user gets a flag for each field, and the command
gets an instance:

    @with_groups
    def get(shape: opt.Shape, npts: Npts = None, *, output: Output) -> None: ...

For another default or help text, derive a dataclass from the group and declare that field again.
"""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, isclass, signature
from typing import Any

from typer.core import TyperOption


class Group:
    """The base of dataclasses whose fields are options."""


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer must see it, with each group's fields in place of the group."""
    groups: dict[str, tuple[type, list[str]]] = {}
    flat: list[Parameter] = []
    for name, parameter in signature(command).parameters.items():
        if isclass(group := parameter.annotation) and issubclass(group, Group):
            members = signature(group).parameters
            groups[name] = group, list(members)
            flat += members.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def flattened(**values: Any) -> None:
        made = {
            name: group(**{field: values.pop(field) for field in fields})
            for name, (group, fields) in groups.items()
        }
        command(**values, **made)

    keywords = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in flat]
    flattened.__signature__ = Signature(keywords)  # type: ignore[attr-defined]
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return flattened


# Recent versions of typer print <bool> beside every flag, its own --help included, as if the flag
# took a value. They have no setting for it.
_type_label: Any = getattr(TyperOption, "display_type_rich", None)
if _type_label:
    TyperOption.display_type_rich = lambda self, ctx: (  # type: ignore[method-assign]
        None if self.is_flag else _type_label(self, ctx)
    )
