"""The Schur complement M_ij = Σ trace(F_i F_j) of scaled constraints, by Kronecker products.

For terms He(L U Nᵀ) and He(L' V N'ᵀ), the entry for U_ij and V_kl is twice the sum over blocks of
(LᵀL')_ik (NᵀN')_jl + (LᵀN')_il (NᵀL')_jk. So one matrix product, whose inner dimension runs over
the blocks, gives all entries, and a gather picks the triangles that the unknowns occupy.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from lpvtools.lmi.expression import Array, Symmetric, triangle
from lpvtools.lmi.problem import Constraint, Term

# Beyond this many entries for one pair of basis functions, their product is made a few rows at a time,
# which stay in the cache.
_WHOLE_PRODUCT = 600_000
# The part of a symmetric block that lies below the diagonal is left out in this many steps.
_STAIRS = 8


def fill_schur(constraints: Sequence[Constraint], out: Array) -> None:
    """Write the Schur complement into the upper triangle of `out`; the lower one is left undefined."""
    out.fill(0.0)
    pairs: dict[tuple[Symmetric, Symmetric], list[tuple[Term, Term]]] = defaultdict(list)
    for constraint in constraints:
        for s in constraint.terms:
            for t in constraint.terms:
                if s.unknown.start <= t.unknown.start:
                    pairs[s.unknown, t.unknown].append((s, t))
    for (u, v), terms in pairs.items():
        _set_kronecker(u, v, terms, out[u.span, v.span])
    for constraint in constraints:
        _add_scalars(constraint, out)


def _add_scalars(constraint: Constraint, out: Array) -> None:
    """The rows and columns of the scalar unknowns."""
    blocks, count, rows, _ = constraint.dense.shape
    if not count:
        return
    dense = np.ascontiguousarray(constraint.dense.swapaxes(0, 1))
    flat = dense.reshape(count, -1)
    out[constraint.indices[:, None], constraint.indices] += flat @ flat.T
    for term in constraint.terms:
        n = term.unknown.order
        gradient = term.left.reshape(blocks * rows, -1).T @ (dense @ term.right).reshape(count, -1, n)
        cross = 2 * term.unknown.pack(gradient.reshape(count, -1, n, n))
        out[constraint.indices, term.unknown.span] += cross
        out[term.unknown.span, constraint.indices] += cross.T


def _grams(lefts: Sequence[Array], rights: Sequence[Array]) -> Array:
    """leftᵀ · right for each block of each pair of batches, as one batch."""
    out = np.empty((sum(map(len, lefts)), lefts[0].shape[-1], rights[0].shape[-1]))
    start = 0
    for left, right in zip(lefts, rights, strict=True):
        # NumPy takes a slow route for an array times its own transpose, which the copy avoids.
        np.matmul(left.mT.copy(), right, out=out[start : (start := start + len(left))])
    return out


def _set_kronecker(u: Symmetric, v: Symmetric, terms: list[tuple[Term, Term]], out: Array) -> None:
    """The block of two matrix unknowns, one pair of basis functions at a time.

    U is symmetric, so i and j may be swapped in the second Kronecker product. Both then have the form
    left[i, k] right[j, l], and one matrix product sums them.
    """
    n, m = u.order, v.order
    p, q = u.size // u.count, v.size // v.count
    u_left, u_right = [s.left for s, _ in terms], [s.right for s, _ in terms]
    v_left, v_right = [t.left for _, t in terms], [t.right for _, t in terms]
    nn, nl, ln = _grams(u_right, v_right), _grams(u_right, v_left), _grams(u_left, v_right)
    for b in range(u.count):
        first, own = b if u == v else 0, slice(b * n, (b + 1) * n)
        ll = _grams([left[..., own] for left in u_left], [left[..., first * m :] for left in v_left])
        right = np.concatenate([nn, ln[:, own]])
        for c in range(first, v.count):
            left = np.concatenate([ll[..., (c - first) * m :][..., :m], nl[..., c * m : (c + 1) * m]])
            block = out[b * p : (b + 1) * p, c * q : (c + 1) * q]
            if (n * m) ** 2 > _WHOLE_PRODUCT:
                _set_by_rows(left, right, block, upper=u == v and b == c)
            else:
                product = left.reshape(len(left), -1).T @ right.reshape(len(left), -1)
                block[:] = (_folding(n, m) @ product.ravel()).reshape(p, q)


@lru_cache(maxsize=12)
def _folding(n: int, m: int) -> sparse.csr_array:
    """The map from T[i, k, j, l] to the entries for i ≤ j and k ≤ l, each summed with its mirror images."""
    (i, j, _, row_shares), (k, h, _, column_shares) = triangle(n), triangle(m)
    rows = np.column_stack([i * n * m + j, j * n * m + i]).astype(np.int32) * m
    columns = np.column_stack([k * n * m + h, h * n * m + k]).astype(np.int32)
    places = (rows[:, None, :, None] + columns[None, :, None, :]).ravel()
    weights = np.repeat(np.outer(2 * row_shares, column_shares), 4)
    starts = np.arange(0, len(places) + 1, 4, dtype=np.int32)
    return sparse.csr_array((weights, places, starts), (len(starts) - 1, (n * m) ** 2))


def _set_by_rows(left: Array, right: Array, out: Array, upper: bool) -> None:
    """The same entries for T = Σ left[i, k] right[j, l], without ever holding all of T.

    If only the `upper` triangle is needed, the rows of one i need no k or l below that i.
    """
    _, n, m = left.shape
    # With both orders of the factors in the sum, T is symmetric in i and j, and only j ≥ i is needed.
    first = np.concatenate([left, right]).transpose(1, 0, 2).copy()
    second, start = np.concatenate([right, left]).transpose(1, 2, 0), 0
    for stair in np.array_split(np.arange(n), min(n, _STAIRS) if upper else 1):
        low = stair[0]
        width, rest = m - low, second[low:, low:].copy().reshape(-1, second.shape[-1])
        k, h, _, shares = triangle(width)
        above, below = k * width + h, h * width + k
        for i in stair.tolist():
            product = (rest[(i - low) * width :] @ first[i, :, low:]).reshape(n - i, -1)
            picked = product.take(above, axis=1)
            picked += product.take(below, axis=1)
            picked[0] /= 2
            np.multiply(picked, 2 * shares, out=out[start : (start := start + n - i), -len(shares) :])


def memory_needed(unknowns: Sequence[tuple[int, int]], scalars: int, blocks: int, rows: int) -> float:
    """Roughly the peak bytes of a solve with these (order, count) matrix unknowns and blocks of this size."""
    size = scalars + sum(count * order * (order + 1) / 2 for order, count in unknowns)
    kronecker = max(4.0 * order**3 + 4 * blocks * count * order**2 for order, count in unknowns)
    terms = (
        blocks
        * rows
        * (6 * sum((count + 1) * order for order, count in unknowns) + (20 + 5 * scalars) * rows)
    )
    return 8.0 * (1.5 * size**2 + kronecker + terms)  # The half is for a factor in single precision.
