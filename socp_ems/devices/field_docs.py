"""Models whose fields are described by their docstrings, which Python drops.

pydantic can find them too, but it searches every loaded module for each class: a tenth of `socp-ems step`.
"""

import ast
import inspect
import sys
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic import BaseModel, ConfigDict


class Documented(BaseModel):
    model_config = ConfigDict(defer_build=True)  # so that its schema has the descriptions

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        super().__pydantic_init_subclass__(**keywords)
        for name, text in _docs_in(cls.__module__).get(cls.__name__, {}).items():
            if field := cls.model_fields.get(name):
                field.description = text


@cache
def _docs_in(module: str) -> dict[str, dict[str, str]]:
    """By class, then by field. Empty without a source file, as in a notebook."""
    try:
        tree = ast.parse(inspect.getsource(sys.modules[module]))
    except (KeyError, OSError, SyntaxError, TypeError):
        return {}
    return {node.name: _docs_of(node) for node in tree.body if isinstance(node, ast.ClassDef)}


def _docs_of(node: ast.ClassDef) -> dict[str, str]:
    docs = {}
    for statements in pairwise(node.body):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                docs[name] = inspect.cleandoc(text)
    return docs
