"""A user's own rules over a range of sizes.

A rule may read the size itself, as in "keep a fifth of the capacity". To cover a range of sizes,
it is shown a view in which the size is a variable of the program.
"""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from lcopt.errors import InputError
from lcopt.studies.sizing.verdicts import Case
from lcopt.system.ready_made import ReadyMade

#: Takes the view and where the size lies in its range, from 0 to 1. It returns the fields that
#: depend on the size, by dotted name, each as a function of no arguments.
Fields = Callable[[Any, Any], Mapping[str, Callable[[], Any]]]


def own_names(rules: Mapping[str, Any]) -> list[str]:
    """Return the names of the rules that are not ready-made."""
    return [name for name, rule in rules.items() if not isinstance(rule, ReadyMade)]


def with_rule(rules: Mapping[str, Any], name: str, rule: Any) -> dict[str, Any]:
    """Return `rules` and one more, under a name that is not taken."""
    while name in rules:
        name += "'"
    return {**rules, name: rule}


def over_range(case: Case, names: list[str], fields: Fields) -> Case:
    """Return `case` with the rules in `names` made to hold at any one size of a range.

    A rule that is not convex in the size is left out, which only makes the case easier.
    """
    if not names:
        return case
    import cvxpy as cp

    from lcopt.convex.rule_set import RuleSet

    place, rules, read = cp.Variable(), dict(case.rules), False
    stand_ins = RuleSet.of(case.instance, {}, None, case.free_start)
    for name in names:
        rules[name] = _shown(rules[name], fields, place)
        try:
            sides = stand_ins.rule_from(name, rules[name]).sides
        except InputError:
            del rules[name]
        else:
            read |= any(x.id == place.id for side in sides for x in side.excess.variables())
    if read:
        rules = with_rule(rules, "the range of sizes", lambda _: [place >= 0, place <= 1])
    return case._replace(rules=rules)


def unknown() -> NoReturn:
    """Stand for a field that cannot be told over a range, so that a rule on it is left out."""
    raise InputError("The field is not known over a range of sizes.")


def _shown(rule: Any, fields: Fields, place: Any) -> Callable[[Any], Any]:
    return lambda view: rule(_Overlay(view, fields(view, place)))


class _Overlay:
    """An object with some of its attributes, or of theirs, replaced."""

    def __init__(self, base: Any, replaced: Mapping[str, Callable[[], Any]]) -> None:
        self._base, self._replaced = base, replaced

    def __getattr__(self, name: str) -> Any:
        if name in self._replaced:
            return self._replaced[name]()
        inner = {
            path.removeprefix(f"{name}."): value
            for path, value in self._replaced.items()
            if path.startswith(f"{name}.")
        }
        value = getattr(self._base, name)
        return _Overlay(value, inner) if inner else value
