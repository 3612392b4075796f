"""Sparse graphs whose spectra are hard for an eigensolver."""

import torch
from torch import Tensor


def community_graph(nodes: int, communities: int = 20, degree: int = 20, seed: int = 0) -> Tensor:
    """A CSR adjacency matrix. Four links in five stay inside a community.

    Each community gives one eigenvalue in a tight cluster, well above a bulk that has no gaps.
    """
    generator, links = torch.Generator().manual_seed(seed), nodes * degree // 2
    first, second = torch.randint(nodes, (2, links), generator=generator)
    is_inside = torch.rand(links, generator=generator) < 0.8
    inside = (second - second % communities + first % communities) % nodes
    second = torch.where(is_inside, inside, second)
    index = torch.stack([torch.cat([first, second]), torch.cat([second, first])])
    A = torch.sparse_coo_tensor(index, torch.ones(2 * links), (nodes, nodes), check_invariants=True)
    return A.coalesce().to_sparse_csr()


def laplacian(components: int, size: int, seed: int = 0) -> Tensor:
    """A dense float64 Laplacian. Each component is a ring with a few random chords."""
    generator = torch.Generator().manual_seed(seed)
    chords = torch.rand(components, size, size, generator=generator) < 1 / size
    links = chords.double() + torch.eye(size).roll(1, 0)
    links = torch.block_diag(*(links + links.mT))
    return torch.diag(links.sum(1)) - links
