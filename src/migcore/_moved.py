"""The modules that released pickles name, and where their classes are now."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "migcore._axes": "migcore._arrays.axes",
    "migcore._checks": "migcore._arrays.checks",
    "migcore._products": "migcore._arrays.products",
    "migcore.cohorts._by_age": "migcore.cohorts._cohort_component.pickles",
    "migcore.cohorts._cohort_component.by_age": "migcore.cohorts._cohort_component.pickles",
    "migcore.cohorts._cohort_component.controls": "migcore.cohorts._cohort_component.inputs",
    "migcore.cohorts._cohort_component.shared": "migcore.cohorts._cohort_component.pickles",
    "migcore.cohorts._controls": "migcore.cohorts._cohort_component.inputs",
    "migcore.cohorts._inputs": "migcore.cohorts._cohort_component.inputs",
    "migcore.cohorts._projection": "migcore.cohorts._cohort_component.projection",
    "migcore.cohorts._rules": "migcore.cohorts._cohort_component.rules",
    "migcore.cohorts._shared": "migcore.cohorts._cohort_component.pickles",
    "migcore.cohorts._stepper": "migcore.cohorts._cohort_component.stepper",
    "migcore.cohorts._life_result": "migcore.cohorts._life_tables.result",
    "migcore.cohorts._life_steps": "migcore.cohorts._life_tables.steps",
    "migcore.cohorts._stable": "migcore.cohorts._life_tables.stable",
}


class _OldNames:
    """Python asks this for a module only once it has found no file of that name."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])


sys.meta_path.append(_OldNames())
