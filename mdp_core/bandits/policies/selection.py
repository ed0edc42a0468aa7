"""Who gets the channels, given one slot's scores: for compiled code, which cannot call scipy.

`kernels.match` solves the wider problem, with capacities, prices and channels left idle, and takes
five times as long on this one.
"""

import numpy as np

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.jit import NO_ALLOCATION, njit

Array = np.ndarray


@njit(**NO_ALLOCATION)
def highest(score: Array, chosen: Array, tie: float) -> None:
    """Fill `chosen` with the places of the highest scores, best first.

    Of scores within `tie` of each other, the first wins.
    """
    if not 0 < chosen.size <= score.size:
        raise InputError("chosen needs room for 1 or more places, and no more than score has.")
    last, bar = chosen.size - 1, -np.inf
    for n in range(score.size):
        if score[n] > bar or n <= last:
            at = min(n, last)
            while at > 0 and score[n] > score[chosen[at - 1]] + tie:
                chosen[at] = chosen[at - 1]
                at -= 1
            chosen[at] = n
            if n >= last:
                bar = score[chosen[last]] + tie


@njit(**NO_ALLOCATION)
def assign(score: Array, chosen: Array, work: Array, links: Array) -> None:
    """Give each row of `score` its own column, in `chosen`, for the greatest total.

    By shortest augmenting paths. A score of -inf forbids the pair. `work` and `links` are scratch:
    5 rows of floats and 2 of integers, as long as those of `score`.
    """
    channels, sources = score.shape
    if not chosen.size == channels <= sources:
        raise InputError("chosen needs a place for each row of score, and score as many columns.")
    if len(work) < 5 or len(links) < 2 or min(work.shape[1], links.shape[1]) < sources:
        raise InputError("work needs 5 rows and links 2, each as long as a row of score.")
    # By source; `barred` is the price, made infinite once the search has reached the source.
    price, barred, distance, channel_of = work[0], work[1], work[2], links[0]
    # By step of the search: the channel, its distance, and that plus the channel's own price.
    path, reach, offset = links[1], work[3], work[4]
    for n in range(sources):
        price[n], channel_of[n] = 0.0, -1
    for channel in range(channels):
        for n in range(sources):
            barred[n], distance[n] = price[n], np.inf
        k, lead, steps = channel, 0.0, 0
        while True:
            path[steps], offset[steps] = k, lead
            nearest, least = 0, np.inf
            for n in range(sources):
                through = lead + barred[n] - score[k, n]
                distance[n] = best = through if through < distance[n] else distance[n]
                if best < least:
                    nearest, least = n, best
            if not -np.inf < least < np.inf:
                raise InputError("No assignment has a finite total score.")
            k = channel_of[nearest]
            if k < 0:
                break
            steps += 1
            reach[steps], lead = least, least + score[k, nearest] - price[nearest]
            barred[nearest] = distance[nearest] = np.inf
        for n in range(1, steps + 1):
            barred[chosen[path[n]]] = price[chosen[path[n]]]
            price[chosen[path[n]]] += least - reach[n]
        # Retrace the shortest path from the free source, moving each channel on it along.
        last = steps
        while last >= 0:
            via, least = 0, np.inf
            for step in range(last + 1):
                through = offset[step] + barred[nearest] - score[path[step], nearest]
                if through < least:
                    via, least = step, through
            k = path[via]
            channel_of[nearest] = k
            chosen[k], nearest, last = nearest, chosen[k], via - 1
