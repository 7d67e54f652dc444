"""Importing this first makes orthantsk compute as under NumPy 1.26 on Windows.

There the default integer has 32 bits, though an index has 64. The package's source is rewritten as
it is loaded, so that an integer array whose width nothing states comes out narrow. Arithmetic that
would wrap around raises instead. With this folder on the path, ``pytest -p narrow_integers`` runs
any test that way.
"""

import ast
import operator
import sys
from importlib.machinery import PathFinder, SourceFileLoader

import numpy as np

OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.LShift: "lshift"}
METHODS = {"sum", "cumsum", "prod", "cumprod", "astype", "permutation"}
GIVE_INDICES = {
    "argmax", "argmin", "argpartition", "argsort", "argwhere", "bincount", "count_nonzero",
    "digitize", "flatnonzero", "lexsort", "ravel_multi_index", "searchsorted",
}  # fmt: skip


def is_wide(value):
    """Whether it holds, or names, 64-bit integers. A scalar's type does not count in NumPy 1."""
    if isinstance(value, list | tuple):
        return any(map(is_wide, value))
    if isinstance(value, np.ndarray):
        return value.dtype == np.int64 and value.ndim > 0
    return value is np.intp or value is np.int64 or isinstance(value, np.dtype)


def narrowed(result):
    if not (isinstance(result, np.ndarray) and result.dtype == np.int64):
        return result
    if not np.array_equal(narrow := result.astype(np.int32), result):
        raise OverflowError("This would wrap around in 32 bits.")
    return narrow


def call(function, /, *args, **keywords):
    result = function(*args, **keywords)
    if function in (np.triu_indices, np.tril_indices, np.diag_indices):
        return tuple(map(narrowed, result))
    if keywords.get("dtype") is int or any(argument is int for argument in args):
        return narrowed(result)
    stated = is_wide([getattr(function, "__self__", None), *args, *keywords.values()])
    return result if stated else narrowed(result)


def compute(name, *operands):
    if is_wide(operands) or not any(isinstance(x, np.ndarray) for x in operands):
        return getattr(operator, name)(*operands)
    wide = (x.astype(np.int64) if getattr(x, "dtype", None) == np.int32 else x for x in operands)
    return narrowed(getattr(operator, name)(*wide))


def helper(name, *args, keywords=()):
    module = ast.Name("_narrow_integers", ast.Load())
    return ast.Call(ast.Attribute(module, name, ast.Load()), list(args), list(keywords))


class Narrowing(ast.NodeTransformer):
    def visit_Call(self, node):
        function = self.generic_visit(node).func
        if not isinstance(function, ast.Attribute) or function.attr in GIVE_INDICES:
            return node
        if function.attr in METHODS or getattr(function.value, "id", None) == "np":
            return helper("call", function, *node.args, keywords=node.keywords)
        return node

    def visit_BinOp(self, node):
        name = OPERATORS.get(type(self.generic_visit(node).op))
        return helper("compute", ast.Constant(name), node.left, node.right) if name else node


class Loader(SourceFileLoader):
    def get_code(self, name):
        tree = Narrowing().visit(ast.parse(self.get_data(self.path)))
        return compile(ast.fix_missing_locations(tree), self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module._narrow_integers = sys.modules[__name__]
        super().exec_module(module)


class Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        spec = PathFinder.find_spec(name, path) if name.startswith("orthantsk.") else None
        if spec is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = Loader(name, spec.origin)
        return spec


sys.meta_path.insert(0, Finder)
