"""The connected pieces of a graph whose links are spread over the ranks."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.routing import Route
from dnaspde.core.random.hashing import scrambled
from dnaspde.files.readers.slices import Sliced


def connected_pieces(vertices: Blocks, links: Array) -> Sliced:
    """Label each vertex with one vertex of its piece. Collective.

    Pieces are hooked onto their neighbours, and chains of them shortened, as by Shiloach and
    Vishkin (1982). A hash decides which of two takes in the other, so that no rank comes to hold
    most of the labels that the others ask for.

    Args:
        vertices: Their division among the ranks.
        links: This rank's pairs of any vertices, shape (links, 2).
    """
    comm = vertices.comm
    labels = Sliced(comm, np.arange(vertices.own.start, vertices.own.stop))
    while comm.allreduce(len(links)):
        _hook(labels, links)
        _shorten_chains(labels)
        links = labels.at(links)
        links = np.unique(np.sort(links[links[:, 0] != links[:, 1]]), axis=0)
    return labels


def _hook(labels: Sliced, links: Array) -> None:
    """Give each piece the label of the neighbour with the least hash, if its own is greater."""
    hashes = scrambled(links.astype(np.uint64))
    links = np.where(hashes[:, :1] > hashes[:, 1:], links, links[:, ::-1])
    links = _best_of_each(links)
    links = _best_of_each(Route(labels.comm, labels.blocks.owners(links[:, 0])).send(links))
    labels.own[links[:, 0] - labels.blocks.own.start] = links[:, 1]


def _best_of_each(links: Array) -> Array:
    """Of the links that start at one vertex, the one whose end has the least hash."""
    links = links[np.argsort(scrambled(links[:, 1].astype(np.uint64)))]
    return links[np.unique(links[:, 0], return_index=True)[1]]


def _shorten_chains(labels: Sliced) -> None:
    while True:
        further = labels.at(labels.own)
        if not labels.comm.allreduce(int(np.count_nonzero(further != labels.own))):
            return
        labels.own = further
