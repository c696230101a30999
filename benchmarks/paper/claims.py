"""The paper's claims about its experiments, each judged from the runs by a stated rule."""

import math
from typing import Any, NamedTuple

from benchmarks.paper.experiment import EPSILONS
from benchmarks.paper.lineup import UNPRECONDITIONED, WITH_ILU
from benchmarks.results import Record

# Figures for the paper's words.
_ALMOST_ALL = 0.8
# Over the swept ε, a time that goes as log(1/ε) grows by less than this, and a power by more.
_SIGNIFICANT = 10
# A step's work grows as n², and a factorisation's as n³.
_DRASTIC_EXPONENT = 2.5
# Relative errors up to this approximate the least-squares solution.
_CLOSE = 1e-3
# A certificate that excludes every x up to this many times the least-squares one is a proof.
_VAST = 1e6


class Claim(NamedTuple):
    statement: str
    rule: str
    evidence: str
    held: bool | None
    """None where the cap left it undecided."""


def select(runs: list[Record], **fields: Any) -> list[Record]:
    return [run for run in runs if all(run[key] == value for key, value in fields.items())]


def judge_claims(result: Record, unsolvable: Record) -> list[Claim]:
    """Every claim is about `Triangle`, which is the paper's algorithm."""
    runs = [run for run in result["runs"] if run["epsilon"] in EPSILONS]
    low_rank, ill_conditioned = select(runs, kind="low-rank"), select(runs, kind="ill-conditioned")
    swept = select(result["runs"], solver="Triangle", distribution="uniform")
    sizes = result["swept_sizes"]
    return [
        race("It is faster than BiCGSTAB in almost all cases", runs, "Triangle", WITH_ILU),
        race("It is faster on low-rank systems", low_rank, "Triangle", WITH_ILU),
        race("It is faster on ill-conditioned systems", ill_conditioned, "Triangle", WITH_ILU),
        _growth("low-rank", runs, sizes),
        _growth("ill-conditioned", runs, sizes),
        _dependence("general", swept, sizes, depends=True),
        _dependence("low-rank", swept, sizes, depends=False),
        race("Steepest descent is too slow to compete", runs, "Triangle", "steepest descent"),
        _needs_preconditioner(runs),
        *_unsolvable(unsolvable),
    ]


def race(statement: str, runs: list[Record], solver: str, rival: str) -> Claim:
    """Whether `solver` reaches ε first. A case that neither reaches is left out."""
    pairs = list(zip(select(runs, solver=solver), select(runs, solver=rival), strict=True))
    won = sum(_beats(own, other) for own, other in pairs)
    lost = sum(_beats(other, own) for own, other in pairs)
    return Claim(
        statement,
        f"first to ε in {_ALMOST_ALL:.0%} of the cases that either reaches",
        f"{won} won, {lost} lost, {len(pairs) - won - lost} undecided",
        won >= _ALMOST_ALL * (won + lost) if won + lost else None,
    )


def _beats(run: Record, other: Record) -> bool:
    """A run that missed loses to one that reached ε, whatever their times."""
    return run["reached"] and (not other["reached"] or run["seconds"] < other["seconds"])


def _growth(kind: str, runs: list[Record], sizes: list[int]) -> Claim:
    first, last = (select(runs, solver="Triangle", kind=kind, n=n) for n in (sizes[0], sizes[-1]))
    exponents = [
        math.log(large["seconds"] / small["seconds"], sizes[-1] / sizes[0])
        for small, large in zip(first, last, strict=True)
        if small["reached"] and large["reached"]
    ]
    capped = len(first) - len(exponents)
    parts = [f"exponent {min(exponents):.1f} to {max(exponents):.1f}"] if exponents else []
    parts += [f"{capped} of {len(first)} cases missed ε"] if capped else []
    gentle = all(exponent <= _DRASTIC_EXPONENT for exponent in exponents)
    return Claim(
        f"Its time does not grow drastically with n on {kind} systems",
        f"at most as n^{_DRASTIC_EXPONENT}, from n = {sizes[0]} to {sizes[-1]}",
        "; ".join(parts),
        None if gentle and capped else gentle,
    )


def _dependence(kind: str, runs: list[Record], sizes: list[int], depends: bool) -> Claim:
    """The tightest ε against the loosest. Where the tightest missed, the ratio is a lower bound."""
    parts, grows = [], []
    for n in sizes:
        loose, *_, tight = select(runs, kind=kind, n=n)
        ratio = tight["seconds"] / loose["seconds"]
        if loose["reached"]:
            parts.append(f"n = {n}: {'' if tight['reached'] else 'over '}{ratio:.1f} times")
        else:
            parts.append(f"n = {n}: no ε reached")
        if loose["reached"] and (tight["reached"] or ratio > _SIGNIFICANT):
            grows.append(ratio > _SIGNIFICANT)
    verb, bound = ("depends", "over") if depends else ("hardly depends", "at most")
    return Claim(
        f"Its time {verb} on 1/ε on {kind} uniform systems",
        f"{bound} {_SIGNIFICANT:g} times as long at ε = {tight['epsilon']:g} as at "
        f"{loose['epsilon']:g}, at each n that decides it",
        "; ".join(parts),
        all(grew == depends for grew in grows) if grows else None,
    )


def _needs_preconditioner(runs: list[Record]) -> Claim:
    plain = select(runs, solver=UNPRECONDITIONED)
    missed = sum(not run["reached"] for run in plain)
    return Claim(
        "BiCGSTAB may not converge without a preconditioner",
        "it misses ε in some case",
        f"it missed {missed} of {len(plain)}",
        missed > 0,
    )


def _unsolvable(unsolvable: Record) -> list[Claim]:
    own = unsolvable["outcomes"]["Triangle"]
    errors = [unsolvable["outcomes"][name]["error"] for name in (WITH_ILU, UNPRECONDITIONED)]
    excluded = own["radius"] / unsolvable["least_norm"]
    return [
        Claim(
            "It detects an unsolvable system, and approximates the minimum-norm least-squares x⋆",
            f"no solution within {_VAST:.0e} ‖x⋆‖, and a relative error under {_CLOSE:g}",
            f"none within {excluded:.0e} ‖x⋆‖; error {own['error']:.0e}",
            excluded >= _VAST and own["error"] <= _CLOSE,
        ),
        Claim(
            "BiCGSTAB does not converge on an unsolvable system",
            f"neither version comes within {_CLOSE:g} of x⋆",
            "errors {:.0e} with ILU and {:.0e} without".format(*errors),
            not any(error <= _CLOSE for error in errors),
        ),
    ]
