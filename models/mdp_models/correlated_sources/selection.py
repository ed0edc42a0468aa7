"""Who gets the channels, given the scores. scipy's solver cannot be called from compiled code."""

import numpy as np

from mdp_core.base.jit import NO_ALLOCATION, njit

Array = np.ndarray
TIE = 1e-9
# For what runs in every slot and allocates nothing: counting references would slow it.
in_slot = njit(error_model="numpy", **NO_ALLOCATION)


@in_slot
def highest(score: Array, chosen: Array) -> None:
    """The sources of highest score, best first. Of those that tie, the first wins."""
    last, bar = chosen.size - 1, -np.inf
    for n in range(score.size):
        if score[n] > bar:
            at = min(n, last)
            while at > 0 and score[n] > score[chosen[at - 1]] + TIE:
                chosen[at] = chosen[at - 1]
                at -= 1
            chosen[at] = n
            if n >= last:
                bar = score[chosen[last]] + TIE


@in_slot
def match(score: Array, chosen: Array, work: Array, links: Array) -> None:
    """(29), by shortest augmenting paths. `work` and `links` are scratch rows."""
    channels, sources = score.shape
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
