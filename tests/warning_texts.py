"""Finding the wording of every warning by reading the source, without running it.

The scan starts wherever a value is given to something with "warn" in its name: a variable, a list,
a keyword, a field, a function's argument or its result. It also starts at the runtime's `say`, and
at a message that begins "warning:". From there it follows variables, constants and calls of
functions that return text, back to the strings themselves.
"""

import ast
import re
from collections import defaultdict
from os.path import commonpath
from typing import NamedTuple

_ADDS = {"append", "extend", "insert"}
_SENDS = {"warn", "say"}


class Text(NamedTuple):
    """One string of the source. A value is filled in between each two of its `parts`."""

    place: str
    parts: tuple[str, ...]

    def __str__(self):
        return f"{self.place}: {'{}'.join(self.parts)}"

    @property
    def is_prose(self):
        """Whether it has two words or more, and so is not a key or a column's name."""
        return len(re.findall(r"\S*[A-Za-z]{2}\S*", " ".join(self.parts))) >= 2

    def is_in(self, message):
        position = 0
        for part in self.parts:
            if (position := message.find(part, position)) < 0:
                return False
            position += len(part)
        return True


def _name(node):
    """The last name in `a.b`, `a.b[k]` or `a.b()`."""
    while isinstance(node, ast.Subscript | ast.Call):
        node = node.value if isinstance(node, ast.Subscript) else node.func
    return getattr(node, "id", None) or getattr(node, "attr", "")


def _is_for_warnings(name):
    return "warn" in name.lower() or name.lstrip("_") in _SENDS


class _Scope:
    """A function or a module, with the values that it gives to each name, and its results."""

    def __init__(self, node, path, outer=None):
        self.node, self.path, self.outer = node, path, outer
        self.name = getattr(node, "name", "")
        self.values, self.results, self.calls, self.inner = defaultdict(list), [], [], []
        pending = list(node.body)
        while pending:
            if isinstance(each := pending.pop(), ast.FunctionDef):
                self.inner.append(_Scope(each, path, self))
            elif not isinstance(each, ast.Raise):
                self._record(each)
                pending += ast.iter_child_nodes(each)

    def _record(self, node):
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, value in zip(targets, values, strict=False):
                    self._give(target, value)
            case ast.Assign(targets, value):
                for target in targets:
                    self._give(target, value)
            case ast.AugAssign() | ast.AnnAssign() | ast.NamedExpr() if node.value:
                self._give(node.target, node.value)
            case ast.For() | ast.comprehension():
                self._give(node.target, node.iter)
            case ast.Return(value) | ast.Yield(value) | ast.YieldFrom(value) if value:
                self.results.append(value)
            case ast.Call(ast.Attribute(target, method), [*_, value]) if method in _ADDS:
                self._give(target, value)
            case ast.keyword(str(name), value) if _is_for_warnings(name):
                self.values[name].append(value)
            case ast.Dict(keys, values):
                for key, value in zip(keys, values, strict=True):
                    if _is_for_warnings(name := str(getattr(key, "value", ""))):
                        self.values[name].append(value)
            case ast.Call():
                self.calls.append(node)

    def _give(self, target, value):
        for each in target.elts if isinstance(target, ast.Tuple) else [target]:
            self.values[_name(each)].append(value)

    def with_inner(self):
        yield self
        for scope in self.inner:
            yield from scope.with_inner()


class Scan:
    """The warnings of a package.

    Attributes:
        texts: Every string that can be part of a warning.
        unread: The places that give a warning whose words the scan could not find.
    """

    def __init__(self, sources):
        """`sources` holds the code of each module, by its path."""
        self._sources, self._scopes, self._seen = sources, {}, {}
        self._homes = defaultdict(set)  # of each constant, and of each function that returns text
        self._other_functions = set()
        for path, code in sources.items():
            for name in re.findall(r"\n([A-Z_]+) =", code):
                self._homes[name].add(path)
            for name, returns in re.findall(r"(?s)def (\w+)\(.*?\)( -> [^:]*)?:", code):
                if _is_text(returns):
                    self._homes[name].add(path)
                elif "Error" not in returns:  # a warning can borrow an error's words for its place
                    self._other_functions.add(name)
        self.texts, self.unread = set(), []
        paths = [path for path, code in sources.items() if re.search(r"(?i)warn|say\(", code)]
        scopes = [scope for path in paths for scope in self._scopes_of(path)]
        self._fields = {
            node.name: [_name(each.target) for each in node.body if type(each) is ast.AnnAssign]
            for scope in scopes
            for node in scope.node.body
            if isinstance(node, ast.ClassDef)
        }
        for scope in scopes:
            for node, must_be_read in self._starts(scope):
                if not self._follow(node, scope) and must_be_read:
                    self.unread.append(f"{scope.path}:{node.lineno}: {ast.unparse(node)}")

    def _scopes_of(self, path):
        if path not in self._scopes:
            self._scopes[path] = list(_Scope(ast.parse(self._sources[path]), path).with_inner())
        return self._scopes[path]

    def _starts(self, scope):
        """Yield each value that may hold a warning, and whether it is sure to."""
        for name, values in scope.values.items():
            if _is_for_warnings(name):
                yield from ((value, True) for value in values)
        if _is_for_warnings(scope.name) and scope.path in self._homes[scope.name]:
            yield from ((value, True) for value in scope.results)
        for call in scope.calls:
            name = _name(call)
            if _is_for_warnings(name) and name != "filterwarnings":
                arguments = [*call.args, *(each.value for each in call.keywords)]
                together = ast.Tuple(arguments, lineno=call.lineno)
                yield together, name.lstrip("_") in _SENDS
            for field, value in zip(self._fields.get(name, ()), call.args, strict=False):
                if _is_for_warnings(field):
                    yield value, True
            for value in call.args:
                first = value.values[0] if isinstance(value, ast.JoinedStr) else value
                if str(getattr(first, "value", "")).startswith("warning:"):
                    yield value, False

    def _follow(self, node, scope):
        """Record the strings that make up a value. Return whether its words are accounted for."""
        if node not in self._seen:
            self._seen[node] = False  # a variable can be defined in terms of itself
            found = [self._follow(*each) for each in self._origins(node, scope)]
            found += self._record(node, scope), _has_no_words_of_its_own(node, scope)
            self._seen[node] = any(found)
        return self._seen[node]

    def _record(self, node, scope):
        if not isinstance(node, ast.Constant | ast.JoinedStr):
            return False
        pieces = getattr(node, "values", [node])
        template = "".join(str(p.value) if isinstance(p, ast.Constant) else "{}" for p in pieces)
        parts = re.split(r"{(?::[^}]*)?}", template.removeprefix("warning: "))
        text = Text(f"{scope.path}:{node.lineno}", tuple(parts))
        if text.is_prose:
            self.texts.add(text)
        return text.is_prose

    def _origins(self, node, scope):
        """Yield the values that go into this one, each with its scope."""
        name, inner = _name(node), []
        match node:
            case ast.JoinedStr(values):
                inner = [each for each in values if isinstance(each, ast.FormattedValue)]
            case ast.List(values) | ast.Tuple(values) | ast.BoolOp(_, values) | ast.Dict(_, values):
                inner = values
            case ast.IfExp(_, first, second) | ast.BinOp(first, _, second):
                inner = [first, second]
            case ast.FormattedValue(value, _, None) | ast.Subscript(value) | ast.Starred(value):
                inner = [value]
            case ast.ListComp(value) | ast.GeneratorExp(value) | ast.NamedExpr(_, value):
                inner = [value]
            case ast.Call(function, arguments, keywords):
                inner = [*arguments, *(each.value for each in keywords)]
                if isinstance(function, ast.Attribute) and hasattr(str, name):
                    inner.append(function.value)
                elif name in self._other_functions and not self._homes[name]:
                    inner = []
                for each in self._definitions(name, scope):
                    if each.name == name:
                        yield from ((value, each) for value in each.results)
            case ast.Name() | ast.Attribute() if name.isupper():
                for each in self._definitions(name, scope):
                    yield from ((value, each) for value in each.values.get(name, ()))
            case ast.Name():
                owner = scope
                while name not in owner.values and owner.outer and owner.outer.name:
                    owner = owner.outer
                yield from ((value, owner) for value in owner.values.get(name, ()))
        yield from ((each, scope) for each in inner)

    def _definitions(self, name, scope):
        """The scopes of the modules that define this name: this one, or else the nearest."""
        shared = {path: len(commonpath([path, scope.path])) for path in self._homes[name]}
        paths = sorted(path for path in shared if shared[path] == max(shared.values()))
        return [each for path in paths for each in self._scopes_of(path)]


def _is_text(annotation):
    """Whether a function's result can hold text, other than as the keys of a mapping."""
    return not annotation or bool(re.search(r"(?<!dict\[)(?<!Mapping\[)\bstr\b", annotation))


def _has_no_words_of_its_own(node, scope):
    """Whether a value is empty or true or false, or passes on warnings that are made elsewhere."""
    match node:
        case ast.List([]) | ast.Tuple([]) | ast.Dict([]) | ast.Constant(None) | ast.Compare():
            return True
        case ast.Call(ast.Name("field")):
            return True
        case ast.Attribute(_, "texts") | ast.Call(ast.Attribute(ast.Attribute(_, "by_subject"))):
            return True  # the contents of `InputWarnings`
        case ast.Name(name) if scope.name.lstrip("_") in _SENDS:
            return name in [argument.arg for argument in scope.node.args.args]
    return _is_for_warnings(_name(node))


def script_texts(path, code):
    """Yield the messages of a shell script that begin "warning:"."""
    joined = re.sub(r'" \\\n\s*"', " ", code)
    for message in re.findall(r'"warning: ([^"]*)"', joined):
        yield Text(path, tuple(re.split(r"\$?{.*?}|\$\w+", message)))
