"""Cutting a conditioning problem into groups of sites that the exact smoother can take."""

from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import slices
from mpbayes.temporal.recursion import state_sizes
from mpbayes.varma.prediction.smoother import Group
from mpbayes.varma.process import Process

MOST_EXACT_STATES = 1000
_TARGETS, _NEIGHBORS, _MOST_SITES = 48, 30, 140


@dataclass(frozen=True)
class Part:
    """Some target sites, with the sites whose data inform them."""

    sites: np.ndarray
    wanted: np.ndarray  # marks the targets among ``sites``

    def group(self, process: Process) -> Group:
        usable = process.law.has_covariance[self.sites]
        correlation = np.eye(len(self.sites))
        correlation[np.ix_(usable, usable)] = process.law.correlation(self.sites[usable])
        return Group(process.sites.phi[self.sites], process.sites.theta[self.sites], correlation)


def is_small(process: Process, sites: np.ndarray) -> bool:
    """Whether the marked sites can all be conditioned on at once."""
    return state_sizes(process.sites.phi, process.sites.theta)[sites].sum() <= MOST_EXACT_STATES


def parts(process: Process, targets: np.ndarray, informative: np.ndarray) -> list[Part]:
    """One part for everything if that is small. Otherwise, clusters with their neighbours.

    A cluster is conditioned on its neighbours' whole records, so the cost is linear in sites.
    """
    if not targets.any():
        return []
    if is_small(process, targets | informative):
        sites = np.flatnonzero(targets | informative)
        return [Part(sites, targets[sites])]

    law = process.law
    lone = np.flatnonzero(targets & ~law.has_covariance)
    found = [Part(lone[b], np.ones(len(lone[b]), bool)) for b in slices(len(lone), _TARGETS)]
    todo = np.flatnonzero(targets & law.has_covariance)
    helpers = law.related(todo, np.flatnonzero(informative & law.has_covariance), _NEIGHBORS + 1)
    fellows = np.searchsorted(todo, law.related(todo, todo, 3 * _TARGETS))
    done = np.zeros(len(todo), dtype=bool)
    for seed in range(len(todo)):
        if done[seed]:
            continue
        cluster: list[int] = []
        members: set[int] = set()
        for k in dict.fromkeys([seed, *fellows[seed][~done[fellows[seed]]].tolist()]):
            grown = members.union(helpers[k].tolist(), [int(todo[k])])
            if len(grown) > _MOST_SITES or len(cluster) == _TARGETS:
                break
            cluster.append(k)
            members = grown
        done[cluster] = True
        sites = np.array(sorted(members))
        found.append(Part(sites, np.isin(sites, todo[cluster])))
    return found
