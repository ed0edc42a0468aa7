"""How a paper's claims are written down: each with its source, and a false one with its mend."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mdp_verify.claims.claim import Claim
from mdp_verify.claims.for_all import ForAll


def claims_of(authors: str, **defaults: Any) -> Callable[..., Claim]:
    """A maker of claims that cite these authors: `claim("Lemma 1", statement, check, domain)`."""

    def claim(
        name: str,
        statement: str,
        check: Callable[..., object] | None = None,
        domain: Mapping[str, object] | tuple[()] = (),
        **more: Any,
    ) -> Claim:
        options = defaults | more
        return Claim(
            statement, source=f"{authors}, {name}", check=check, domain=dict(domain), **options
        )

    return claim


def corrected(
    printed: Claim,
    statement: str,
    check: Callable[..., object] | None,
    *,
    proofs: Sequence[ForAll] = (),
    obstacle: str = "",
    **more: Any,
) -> Claim:
    """`printed` is expected to fail, and `statement` to hold on that domain.

    `proofs` and `obstacle` are about `statement`; the other options are about `printed`.
    """
    source = f"{printed.source}, corrected"
    correction = replace(
        printed, statement=statement, source=source, check=check, proofs=proofs, obstacle=obstacle
    )
    return replace(printed, expected="fails", correction=correction, **more)
