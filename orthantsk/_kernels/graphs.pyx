"""The patterns of autoregressions: orders, fill-in and storage. `sparse.pyx` has the layout."""

import numpy as np

from libc.stdint cimport int32_t


def last_children(const Py_ssize_t[::1] starts, const int32_t[::1] parents):
    """The last node that depends on each node, or that node itself if none does."""
    cdef Py_ssize_t k, edge
    cdef Py_ssize_t[::1] last = np.arange(starts.shape[0] - 1, dtype=np.intp)
    for k in range(last.shape[0]):
        for edge in range(starts[k], starts[k + 1]):
            last[parents[edge]] = k
    return np.asarray(last)


def last_among_relatives(const Py_ssize_t[::1] starts, const int32_t[::1] parents,
                         const Py_ssize_t[::1] last):
    """For each node, the largest `last` of itself, its parents, its children and their parents."""
    cdef Py_ssize_t k, edge, latest
    cdef Py_ssize_t[::1] out = np.array(last)
    for k in range(last.shape[0]):
        latest = last[k]
        for edge in range(starts[k], starts[k + 1]):
            latest = max(latest, last[parents[edge]])
        out[k] = latest
        for edge in range(starts[k], starts[k + 1]):
            out[parents[edge]] = max(out[parents[edge]], latest)
    return np.asarray(out)


def assign_slots(const Py_ssize_t[::1] last):
    """A row of storage for each node, which it hands on once node `last` has read it."""
    cdef Py_ssize_t k, at = 0, n_free = 0, n_slots = 0, size = last.shape[0]
    cdef const Py_ssize_t[::1] by_end = np.argsort(last, kind="stable")
    cdef Py_ssize_t[::1] slots = np.empty(size, np.intp), free = np.empty(size, np.intp)
    for k in range(size):
        while at < size and last[by_end[at]] == k and by_end[at] < k:
            free[n_free] = slots[by_end[at]]
            n_free, at = n_free + 1, at + 1
        if n_free:
            n_free -= 1
            slots[k] = free[n_free]
        else:
            slots[k] = n_slots
            n_slots += 1
        if last[k] == k:
            free[n_free] = slots[k]
            n_free, at = n_free + 1, at + 1
    return np.asarray(slots)


def parents_first(const Py_ssize_t[::1] starts, const int32_t[::1] parents,
                  const Py_ssize_t[::1] wanted):
    """The nodes in the order `wanted`, each preceded by those of its ancestors not yet listed."""
    cdef Py_ssize_t i, node, depth, n_listed = 0, size = starts.shape[0] - 1
    cdef Py_ssize_t[::1] order = np.empty(size, np.intp), path = np.empty(size, np.intp)
    cdef Py_ssize_t[::1] next_edge = np.array(starts)
    cdef unsigned char[::1] seen = np.zeros(size, np.uint8)
    for i in range(wanted.shape[0]):
        if seen[wanted[i]]:
            continue
        path[0], depth, seen[wanted[i]] = wanted[i], 0, True
        while depth >= 0:
            node = path[depth]
            if next_edge[node] == starts[node + 1]:
                order[n_listed] = node
                n_listed, depth = n_listed + 1, depth - 1
                continue
            next_edge[node] += 1
            node = parents[next_edge[node] - 1]
            if not seen[node]:
                depth += 1
                path[depth], seen[node] = node, True
    return np.asarray(order)[:n_listed]


def elimination_tree(const Py_ssize_t[::1] starts, const int32_t[::1] later):
    """Each node's last parent in the Cholesky factor of a precision, or -1.

    The precision links node k to the nodes later[starts[k] : starts[k + 1]], which come after it.
    """
    cdef Py_ssize_t k, edge, node, above, size = starts.shape[0] - 1
    cdef Py_ssize_t[::1] tree = np.full(size, -1, np.intp), root = np.full(size, -1, np.intp)
    for k in range(size - 1, -1, -1):
        for edge in range(starts[k], starts[k + 1]):
            node = later[edge]
            while node > k:
                above, root[node] = root[node], k
                if above < 0:
                    tree[node] = k
                node = above
    return np.asarray(tree)


def fill_in(const Py_ssize_t[::1] starts, const int32_t[::1] later, const Py_ssize_t[::1] tree,
            Py_ssize_t most, int32_t[::1] parents=None, const Py_ssize_t[::1] edge_starts=None):
    """Each node's number of parents in that factor. Counting stops once the sum exceeds `most`.

    Given the `edge_starts` that follow from these numbers, it lists the `parents` too.
    """
    cdef Py_ssize_t k, edge, node, total = 0, size = tree.shape[0]
    cdef Py_ssize_t[::1] counts = np.zeros(size, np.intp), latest = np.full(size, -1, np.intp)
    with nogil:
        for k in range(size):
            for edge in range(starts[k], starts[k + 1]):
                node = later[edge]
                while node > k and latest[node] != k:
                    if parents is not None:
                        parents[edge_starts[node] + counts[node]] = k
                    counts[node] += 1
                    latest[node], total = k, total + 1
                    node = tree[node]
            if total > most:
                break
    return np.asarray(counts)
