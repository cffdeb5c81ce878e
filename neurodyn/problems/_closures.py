"""All that a user's function can read, so that a change is noticed without calling it.

The watch errs one way only: it may report a change that does not matter, which costs a trace.
"""

import builtins
import collections
import dis
import enum
import functools
import itertools
import operator
import sys
import types
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

# Their functions depend on their arguments alone, but for those that `_is_impure` names.
_PURE = frozenset(
    """abc builtins cmath collections copy dataclasses diffrax enum equinox fractions functools
    _functools itertools jax jaxlib jaxtyping lineax math neurodyn numbers numpy operator _operator
    optax optimistix scipy.constants scipy.linalg scipy.sparse scipy.special types typing
    warnings""".split()  # noqa: SIM905
)
_IMPURE = ("load", "read_", "genfrom", "fromfile", "fromregex", "memmap", "tree_deserialise")
_IMPURE_BUILTINS = frozenset(["open", "input", "eval", "exec", "globals", "__import__"])
# With these, code can read an attribute that it does not name.
_INDIRECT = frozenset(["getattr", "vars", "__dict__", "attrgetter", "methodcaller"])
# Python calls these on an object that is being made or shown, and not on one in use.
_CEREMONY = frozenset(["__init__", "__new__", "__post_init__", "__check_init__", "__repr__"])

_PLAIN = frozenset([type(None), bool, int, float, complex, str, bytes, range, type(...)])
_IMMUTABLE = (
    *(jax.Array, jax.tree_util.PyTreeDef, np.number, np.bool_, np.str_, np.dtype, np.ufunc),
    *(types.MemberDescriptorType, types.GetSetDescriptorType, types.MethodDescriptorType),
    *(
        types.WrapperDescriptorType,
        type(vars(collections.namedtuple("Pair", "a"))["a"]),
        enum.EnumType,
    ),
)
_SEQUENCES = (tuple, list, set, frozenset, collections.deque)
_MAPPINGS = (dict, types.MappingProxyType)
# The types written in C whose whole state can be read, and the attributes that hold it.
_NATIVE: dict[type, tuple[str, ...]] = {
    **dict.fromkeys([*_SEQUENCES, *_MAPPINGS, *_PLAIN, object, np.ndarray], ()),
    **dict.fromkeys([collections.OrderedDict, types.SimpleNamespace, type(jax.jit(abs))], ()),
    collections.defaultdict: ("default_factory",),
    functools.partial: ("func", "args", "keywords"),
    types.MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    slice: ("start", "stop", "step"),
}
# Past this many places, tracing the function is as quick as looking at them.
_MOST_PLACES = 4_000
_ABSENT = object()


class _Opaque(Exception):
    """The function may read something that cannot be watched, such as a file."""


class Slots:
    """Some references, such as a function's globals, and the objects that they held."""

    def __init__(self, read: Callable[[], tuple]) -> None:
        self.read, self.held = read, read()

    def holds(self) -> bool:
        now = self.read()
        return len(now) == len(self.held) and all(map(operator.is_, now, self.held))

    def steady_part(self) -> "Slots":
        """Without the references that have moved, or those that are being appended."""
        read, now = self.read, self.read()
        steady, grows = list(map(operator.is_, now, self.held)), len(now) != len(self.held)

        def part() -> tuple:
            items = read()
            items += now[len(items) :] if grows else ()  # To empty a log changes nothing.
            chosen = itertools.chain(steady, itertools.repeat(not grows))
            return tuple(itertools.compress(items, chosen))

        return Slots(part)


class Contents:
    """A NumPy array, and a copy of its bytes. It does not keep the array alive."""

    _known: "weakref.WeakValueDictionary[int, Contents]" = weakref.WeakValueDictionary()

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.layout = weakref.ref(array), (array.shape, array.strides, array.dtype)
        self.copy = bytearray(_bytes(array))

    @classmethod
    def of(cls, array: np.ndarray) -> "Contents":
        """One copy serves every function that reads the array."""
        known = cls._known.get(id(array))
        if known is None or known.array() is not array or not known.holds():
            known = cls._known[id(array)] = cls(array)
        return known

    def holds(self) -> bool:
        if (array := self.array()) is None:
            return True
        layout = (array.shape, array.strides, array.dtype)
        return layout == self.layout and self.copy == _bytes(array)

    def steady_part(self) -> "Contents":
        return self


class Values:
    """A long list of numbers or a pandas table, which is quicker to compare whole with a copy."""

    def __init__(self, item: Any, equal: Callable[[Any, Any], bool]) -> None:
        self.item, self.copy, self.equal = item, item.copy(), equal

    def holds(self) -> bool:
        try:
            return self.equal(self.copy, self.item)
        except (TypeError, ValueError):  # An array has taken a number's place.
            return False

    def steady_part(self) -> "Slots | Values":
        if not isinstance(self.item, list):
            return self
        slots = Slots(lambda: tuple(self.item))
        slots.held = tuple(self.copy)
        return slots.steady_part()


Place = Slots | Contents | Values


def _is_table(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is None or type(item) not in (pandas.DataFrame, pandas.Series):
        return False
    return np.dtype(object) not in list(item.dtypes if item.ndim == 2 else [item.dtype])


def _bytes(array: np.ndarray) -> memoryview:
    return np.asarray(array).ravel("K").view(np.uint8).data


def is_library(module: str | None) -> bool:
    parts = (module or "").split(".")
    return parts[:2] != ["numpy", "random"] and (parts[0] in _PURE or ".".join(parts[:2]) in _PURE)


def _is_impure(name: str) -> bool:
    return name.startswith(_IMPURE) or name in _IMPURE_BUILTINS


def _is_native(cls: type) -> bool:
    immutable, heap = cls.__flags__ & (1 << 8), cls.__flags__ & (1 << 9)
    own_new = isinstance(vars(cls).get("__new__"), types.BuiltinFunctionType)
    return bool(immutable or not heap or own_new) and cls.__module__ != "typing"


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str], frozenset[str]]:
    """The globals that code and its inner functions read, what they import, and all their names."""
    steps = list(dis.get_instructions(code))
    used = lambda *kinds: frozenset(step.argval for step in steps if step.opname in kinds)
    found = [(used("LOAD_GLOBAL", "LOAD_NAME"), used("IMPORT_NAME"), frozenset(code.co_names))]
    found += [_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)]
    read, imported, every = (frozenset().union(*sets) for sets in zip(*found, strict=True))
    return read, imported, every


def _inside(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _entries(mapping: Mapping) -> tuple:
    return tuple(itertools.chain.from_iterable(mapping.items()))


class _Walk:
    def __init__(self, roots: Iterable) -> None:
        self.places: list[Place] = []
        self.queue, self.seen = list(roots), {}
        # Modules and classes hold much that is never used, so only named members are followed.
        self.spaces: dict[Any, set[str]] = {}
        self.names = {"tree_flatten", "tree_unflatten"}
        while self.queue:
            while self.queue:
                self.visit(self.queue.pop())
            for space, followed in list(self.spaces.items()):
                self.members(space, followed)

    def watch(self, read: Callable[[], tuple]) -> None:
        self.places.append(slots := Slots(read))
        self.queue += [item for item in slots.held if type(item) not in _PLAIN]
        if len(self.places) > _MOST_PLACES:
            raise _Opaque

    def visit(self, item: Any) -> None:
        if type(item) in _PLAIN or item is _ABSENT or id(item) in self.seen:
            return
        self.seen[id(item)] = item
        if isinstance(item, types.ModuleType):
            self.spaces.setdefault(item, set())
        elif isinstance(item, _IMMUTABLE) or self.is_constant(item):
            return
        elif isinstance(item, type):
            self.kind(item)
            self.queue += [getattr(item, name, None) for name in _CEREMONY - {"__repr__"}]
        elif isinstance(item, types.FunctionType):
            self.function(item)
        elif isinstance(item, types.BuiltinFunctionType):
            if item.__self__ is None or isinstance(item.__self__, types.ModuleType):
                raise _Opaque
            self.queue.append(item.__self__)
        elif type(item) is list and len(item) > 100 and _PLAIN.issuperset(map(type, item)):
            self.places.append(Values(item, operator.eq))
        elif _is_table(item):
            self.places.append(Values(item, lambda copy, table: copy.equals(table)))
        else:
            self.instance(item)

    def is_constant(self, item: Any) -> bool:
        """Whether it is a library's own function or class, and no wrapper around the user's."""
        if not callable(item):
            return False
        module, name = getattr(item, "__module__", None), getattr(item, "__name__", None)
        if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
            return False
        if not isinstance(item, type) and getattr(sys.modules.get(module), name, None) is not item:
            return False
        if _is_impure(name):
            raise _Opaque
        self.names.add(name)
        return True

    def function(self, fn: types.FunctionType) -> None:
        read: Iterable[str] = ()
        if not is_library(fn.__globals__.get("__name__")):
            read, imported, every = _names(fn.__code__)
            if not all(map(is_library, imported)):
                raise _Opaque
            self.names |= every
            self.queue += [
                sys.modules.get(m) for name in imported for m in (name, name.split(".")[0])
            ]
            self.queue += [vars(builtins).get(name) for name in read if name not in fn.__globals__]
        self.watch(
            lambda: (
                *(fn.__defaults__, fn.__kwdefaults__, *_entries(vars(fn))),
                *map(_inside, fn.__closure__ or ()),
                *map(fn.__globals__.get, read, itertools.repeat(_ABSENT)),
            )
        )
        # Reloading a module in a notebook gives its functions new code.
        self.places.append(Slots(lambda: (fn.__code__,)))

    def kind(self, cls: type) -> None:
        for base in cls.__mro__:
            if is_library(base.__module__):
                # The library calls the methods that a subclass overrides.
                self.names.update(() if is_library(cls.__module__) else vars(base))
            elif _is_native(base):
                raise _Opaque
            elif base not in self.spaces:
                self.spaces[base] = set()
                self.places.append(Slots(lambda base=base: tuple(vars(base).values())))

    def instance(self, item: Any) -> None:
        cls, fields = type(item), []
        for base in cls.__mro__:
            if base in _NATIVE:
                fields += _NATIVE[base]
            elif _is_native(base):
                raise _Opaque
            else:
                slot = types.MemberDescriptorType
                fields += [name for name, value in vars(base).items() if isinstance(value, slot)]
        self.kind(cls)
        if isinstance(item, np.ndarray):
            plain = not item.dtype.hasobject
            self.places += [Contents.of(item)] if plain else []
            self.watch(lambda: () if plain else tuple(item.flat))
        elif isinstance(item, _SEQUENCES):
            self.watch(lambda: tuple(item))
        elif isinstance(item, _MAPPINGS):
            self.watch(lambda: _entries(item))
        if fields:
            self.watch(lambda: tuple(getattr(item, name, _ABSENT) for name in fields))
        if cls.__dictoffset__ and not isinstance(item, types.MethodType):
            self.watch(lambda: _entries(vars(item)))

    def members(self, space: Any, followed: set[str]) -> None:
        inside, indirect = vars(space), not self.names.isdisjoint(_INDIRECT)
        if isinstance(space, type):
            special = {name for name in inside if name.startswith("__") or name == "_abc_impl"}
            wanted = (inside.keys() if indirect else inside.keys() & self.names) - special
            wanted |= {name for name in special - _CEREMONY if callable(inside[name])}
            self.queue += [inside[name] for name in wanted - followed]
        elif is_library(space.__name__):
            wanted = self.names - followed
            if any(_is_impure(name) for name in wanted & inside.keys()):
                raise _Opaque
            if space is np and "random" in wanted:
                raise _Opaque
            found = (inside.get(name) for name in wanted)
            parts = (module for module in found if isinstance(module, types.ModuleType))
            self.queue += [module for module in parts if is_library(module.__name__)]
        else:
            wanted = {name for name in self.names - followed if not name.startswith("__")}
            if indirect or "__getattr__" in inside:
                raise _Opaque
            if wanted:
                self.watch(lambda: tuple(map(inside.get, wanted, itertools.repeat(_ABSENT))))
        followed |= wanted


def reach(roots: Iterable) -> list[Place] | None:
    """Every place from which these objects can read, or None if some cannot be watched."""
    try:
        return _Walk(roots).places
    except Exception:  # Besides `_Opaque`, a user's proxy object may raise anything when asked.
        return None
