#!/usr/bin/env python3
"""Fails if the files of a crate, or the folders that hold them, import one another in a circle.

A name counts as imported from the file that defines it, whichever file passes it on. Tests are left out.
"""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

# A module's path inside its crate, or a path as the source writes it.
Names = tuple[str, ...]
Graph = dict[Names, dict[Names, str]]

COMMENT_OR_LITERAL = re.compile(r"""//[^\n]*|\br(#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.DOTALL)
INLINE_TESTS = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{.*?^\}", re.DOTALL | re.MULTILINE)
USE = re.compile(r"^\s*(pub(?:\([\w :]+\))? )?use ([^;]+);", re.MULTILINE)
PATH = re.compile(r"(?<![\w.])(?<!::)\w+(?:::\w+)*")


@dataclass
class Module:
    file: Path
    # Each name that a `use` brings in, with the path that it stands for.
    imported: dict[str, Names]
    # The paths that the file relies on. A name that it only passes on is not among them.
    needed: set[Names]


def expand(tree: str) -> Iterator[tuple[str, Names]]:
    """Yields each name in the tree of one `use`, with its path."""
    prefixes: list[Names] = [()]
    path: Names = ()
    alias = ""
    for token in [*re.findall(r"as \w+|\w+|[{},*]", tree), ","]:
        if token == "{":
            prefixes.append(prefixes[-1] + path)
            path = ()
        elif token in ",}":
            if path:
                whole = prefixes[-1] + (() if path == ("self",) else path)
                yield alias or whole[-1], whole
            path, alias = (), ""
            if token == "}":
                prefixes.pop()
        elif token.startswith("as "):
            alias = token.removeprefix("as ")
        else:
            path += (token,)


def parse(file: Path) -> Module:
    text = INLINE_TESTS.sub("", COMMENT_OR_LITERAL.sub("", file.read_text()))
    module = Module(file, {}, set())
    for visibility, tree in USE.findall(text):
        for name, path in expand(tree):
            module.imported[name] = path
            if not visibility:
                module.needed.add(path)
    for written in PATH.findall(USE.sub("", text)):
        path = tuple(written.split("::"))
        # A lone lower-case word is more likely a variable than the module of that name.
        if len(path) > 1 or written in module.imported:
            module.needed.add(path)
    return module


def resolve(crate: dict[Names, Module], start: Names, path: Names) -> Names:
    """Returns the module that defines what `path` names in `start`. For another crate's name that is `start`."""
    here = start
    for index, name in enumerate(path):
        if name == "crate":
            here = ()
        elif name == "super":
            here = here[:-1]
        elif (*here, name) in crate:
            here = (*here, name)
        elif name != "self":
            source = crate[here].imported.get(name) if here in crate else None
            if source is None or source[0] == name:
                return here
            return resolve(crate, here, source + path[index + 1 :])
    # Importing a module says nothing yet: each use of a name in it is resolved by itself.
    return start


def circle(graph: Graph) -> list[str]:
    """Returns the imports that make up one circle, or none."""
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return [graph[user][used] for user, used in pairwise(reversed(error.args[1]))]
    return []


def circles(source: Path) -> Iterator[list[str]]:
    crate: dict[Names, Module] = {}
    for file in sorted(source.rglob("*.rs")):
        parts = file.relative_to(source).with_suffix("").parts
        is_binary_beside_library = parts == ("main",) and (source / "lib.rs").exists()
        if "tests" not in parts and not is_binary_beside_library:
            crate[parts[:-1] if parts[-1] in ("lib", "main", "mod") else parts] = parse(file)
    files: Graph = {}
    folders: Graph = {}
    for user, module in crate.items():
        for path in sorted(module.needed):
            used = resolve(crate, user, path)
            if used == user or used not in crate:
                continue
            reason = f"{module.file} takes {'::'.join(path)} from {crate[used].file}"
            files.setdefault(user, {})[used] = reason
            # Where the two paths part, each side counts as one, be it a file or a folder.
            fork = next((depth for depth, (ours, theirs) in enumerate(zip(user, used)) if ours != theirs), None)
            if fork is not None:
                folders.setdefault(user[: fork + 1], {})[used[: fork + 1]] = reason
    for graph in files, folders:
        while found := circle(graph):
            yield found
            for imports in graph.values():
                for used in [used for used, reason in imports.items() if reason == found[-1]]:
                    del imports[used]


def main(sources: list[str]) -> int:
    found = dict.fromkeys(tuple(imports) for source in sources for imports in circles(Path(source)))
    for imports in found:
        print("These imports form a circle:", *imports, sep="\n  ", file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
