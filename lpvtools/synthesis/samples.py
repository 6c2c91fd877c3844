"""A controller's values at a growing set of places, and how much an error at each strains the loop."""

import numpy as np
from scipy import sparse

from lpvtools.grid.domain import Array
from lpvtools.synthesis.tolerance import Tolerance

# Directions that strain the loop less than this are left out, and at most so many are kept.
FAINT, _DIRECTIONS = 0.01, 40


class Samples:
    """Cases at one place, which differ in rates that the table does not read, count as one sample.

    Attributes
    ----------
    directions : array
        The main directions in which the controller varies over the first places.
    coordinates, rest : array
        At each place, the controller's part along the directions, and what is left of its matrix.
    grams : array
        At each place, the matrix of the mean squared strain along the directions.
    """

    def __init__(self, tolerance: Tolerance, places: Array) -> None:
        """`places` has a row for each case of the tolerance."""
        first = np.unique(places, axis=0, return_index=True)[1]
        self.directions, self._duals = tolerance.directions(FAINT, _DIRECTIONS, first)
        self._origin, self._parts = tolerance.exact[0], list[tuple[Tolerance, np.ndarray]]()
        count = len(self.directions)
        self.places, self.rest = places[:0], tolerance.exact[:0]
        self.coordinates, self.grams = np.zeros((0, count)), np.zeros((0, count, count))
        self.add(tolerance, places)

    def add(self, tolerance: Tolerance, places: Array) -> None:
        """Take in more cases, at places that are new."""
        new, first, owners, counts = np.unique(
            places, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        owners, exact = owners.ravel(), tolerance.exact[first]
        self._parts.append((tolerance, len(self.places) + owners))
        coordinates = (exact - self._origin).reshape(len(new), -1) @ self._duals.T
        means = sparse.csc_array((1 / counts[owners], owners, np.arange(len(owners) + 1)))
        grams = means @ tolerance.gram(self.directions).reshape(len(owners), -1)
        self.places = np.concatenate([self.places, new])
        self.coordinates = np.concatenate([self.coordinates, coordinates])
        self.rest = np.concatenate([self.rest, exact - np.tensordot(coordinates, self.directions, 1)])
        self.grams = np.concatenate([self.grams, grams.reshape(-1, *self.grams.shape[1:])])

    def strain(self, values: Array, allowed: float) -> Array:
        """The largest strain at each place, of the controller that has these matrices there.

        Eigenvalues are dear, so at first each place is judged by the case in which the change is largest.
        The other cases are looked at only if that strain is `allowed` everywhere.
        """
        strain = np.zeros(len(values))
        for largest in (True, False):
            for part, owners in self._parts:
                changes = part.change(values[owners])
                order = np.lexsort((np.einsum("bij,bij->b", changes, changes), owners))
                picked = order[(np.diff(owners[order], append=-1) != 0) == largest]
                np.maximum.at(strain, owners[picked], np.linalg.eigvalsh(changes[picked])[:, -1])
            if strain.max() > allowed:
                break
        return strain
