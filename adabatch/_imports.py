"""Acting once another package has loaded, without loading it."""

import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Watcher:
    """Lets a package be found as usual. It is on `sys.meta_path` only while it waits for one."""

    def __init__(self) -> None:
        self.actions: dict[str, list[Callable[[], None]]] = {}

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self.actions:
            return None
        others = (hook for hook in sys.meta_path if hook is not self and hasattr(hook, "find_spec"))
        spec: Any = next(filter(None, (hook.find_spec(name, path, target) for hook in others)), None)
        # Being found is not being loaded.
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_act(module: ModuleType) -> None:
                execute(module)
                for action in self.actions.pop(module.__name__, ()):
                    action()
                if not self.actions:
                    # A new list, as another thread may be going through this one.
                    sys.meta_path = [hook for hook in sys.meta_path if hook is not self]

            spec.loader.exec_module = execute_and_act
        return spec


_watcher = _Watcher()


def after_import(name: str, action: Callable[[], None]) -> None:
    """Act now if that package is loaded, or else as soon as it is."""
    if name in sys.modules:
        return action()
    if action not in (waiting := _watcher.actions.setdefault(name, [])):
        waiting.append(action)
    if _watcher not in sys.meta_path:
        sys.meta_path.insert(0, _watcher)
