"""Replace equations in a traced function."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

Rule = Callable[[JaxprEqn], JaxprEqn]


def rewritten(part: Any, rule: Rule) -> Any:
    """A jaxpr with the rule applied at any depth. What it leaves alone is returned itself."""
    if isinstance(part, Jaxpr):
        equations = [rule(_with_parts_rewritten(equation, rule)) for equation in part.eqns]
        return part if _same(equations, part.eqns) else part.replace(eqns=equations)
    if isinstance(part, ClosedJaxpr):
        jaxpr = rewritten(part.jaxpr, rule)
        return part if jaxpr is part.jaxpr else part.replace(jaxpr=jaxpr)
    if type(part) is tuple:  # the branches of a cond
        branches = tuple(rewritten(branch, rule) for branch in part)
        return part if _same(branches, part) else branches
    return part


def _with_parts_rewritten(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    params = {name: rewritten(part, rule) for name, part in equation.params.items()}
    unchanged = _same(params.values(), equation.params.values())
    return equation if unchanged else equation.replace(params=params)


def _same(new: Any, old: Any) -> bool:
    return all(one is other for one, other in zip(new, old, strict=True))
