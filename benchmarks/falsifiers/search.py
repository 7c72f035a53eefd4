"""A small optimiser for falsifiers: sign probing over a box, from coarse to fine in time.

The adversary's *choices* are named tables of numbers from −1 to 1, with a row for each instant. A
*game* plays `WIDTH` sets of them at once, and returns each bound's share at each step. For every
bound in turn, the search

1. starts from the best of `WIDTH` random choices that are constant in time,
2. cuts each column into pieces, and moves each piece alone to either end, and part of the way,
3. adds up the probes that gained most, as many and as far as does best, and
4. cuts finer when that stops helping.
"""

import math

import numpy as np

from benchmarks.falsifiers import Finding

WIDTH = 64
EVERY_ROW = math.inf
_MEAN_WEIGHT = 0.1  # of the mean share beside the largest, so that every step counts
_PROBES = 1.0, 1 / 2, 1 / 16  # as shares of the way to either end of a choice's range
_LENGTHS = np.array([2.0, 1.0, 0.5, 0.25])  # of a combined move, in probes


class Search:
    """Raises the shares of `game(choices)`, and keeps the largest that it sees as `best`.

    Args:
        game: Maps arrays of shape (WIDTH, rows, columns) to shares of shape (WIDTH, steps), both
            by name. A share that is NaN counts as an escape.
        shapes: The rows and columns of each choice.
    """

    def __init__(self, game, shapes, seed):
        self.best = Finding(0.0, "nowhere")
        self._game, self._random = game, np.random.default_rng(seed)
        self._tables, self._size = {}, 0
        for name, shape in shapes.items():
            self._tables[name] = self._size + np.arange(math.prod(shape)).reshape(shape)
            self._size += math.prod(shape)

    def run(self, bounds=None, cuts=(1, 4), rounds=2, tries=1):
        """Climb each of `bounds`, or all, from its `tries` best starts, and return `best`.

        A climb cuts the columns into each of `cuts` pieces in turn, for up to `rounds` moves.
        """
        columns = self._pieces(1)
        starts = self._random.uniform(-2, 2, (WIDTH, len(columns))).clip(-1, 1) @ columns
        scores = self._play(starts)
        for bound in bounds or scores:
            for k in np.argsort(-scores[bound])[:tries]:
                self._climb(bound, starts[k], scores[bound][k], cuts, rounds)
        return self.best

    def _climb(self, bound, point, score, cuts, rounds):
        for pieces in map(self._pieces, cuts):
            for _ in range(rounds):
                trials = self._moves(bound, point, score, pieces)
                reached = self._play(trials)[bound]
                if not reached.max() > score:
                    break
                point, score = trials[reached.argmax()], reached.max()

    def _pieces(self, count):
        """Return one row for each piece of each column, which is 1 on that piece."""
        parts = [
            part
            for table in self._tables.values()
            for column in table.T
            for part in np.array_split(column, min(count, len(column)))
        ]
        pieces = np.zeros((len(parts), self._size))
        for piece, part in zip(pieces, parts, strict=True):
            piece[part] = 1.0
        return pieces

    def _moves(self, bound, point, score, pieces):
        """Probe each piece alone, and return points that combine the probes that gained."""
        ways = np.array([pieces * (end - point) * length for end in (-1, 1) for length in _PROBES])
        gains, moving = np.zeros(ways.shape[:2]), ways.any(axis=2)
        gains[moving] = self._play(point + ways[moving])[bound] - score
        ways, gains = ways[gains.argmax(axis=0), np.arange(len(pieces))], gains.max(axis=0)
        order = np.argsort(-gains)[: max(np.count_nonzero(gains > 0), 1)]
        counts = np.geomspace(1, len(order), WIDTH // len(_LENGTHS)).round().astype(int)
        moves = ways[order].cumsum(axis=0)[counts - 1]
        return (point + _LENGTHS[:, None, None] * moves).reshape(-1, self._size).clip(-1, 1)

    def _play(self, points):
        """Return each bound's score at each point."""
        scores = {}
        for first in range(0, len(points), WIDTH):
            batch = np.resize(points[first : first + WIDTH], (WIDTH, self._size))
            choices = {name: batch[:, table] for name, table in self._tables.items()}
            for bound, shares in self._game(choices).items():
                shares = np.where(np.isnan(shares), np.inf, shares)
                self.best = max(self.best, Finding(float(shares.max()), bound))
                score = shares.max(axis=1) + _MEAN_WEIGHT * shares.mean(axis=1)
                scores.setdefault(bound, []).append(score)
        return {bound: np.concatenate(parts)[: len(points)] for bound, parts in scores.items()}
