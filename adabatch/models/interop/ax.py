"""Our classes in Ax's registries, whichever of the two packages is imported first."""

from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from botorch.models.transforms import Normalize, Standardize

from adabatch._imports import after_import


def _with_ax(action: Callable[[], None]) -> None:
    """To import Ax ourselves would take seconds."""

    def if_possible() -> None:
        # Another package of that name, or an Ax that is laid out otherwise, must not stop an import.
        with suppress(ImportError):
            action()

    with suppress(ValueError):  # A module of that name that was made by hand has no spec.
        if find_spec("ax"):
            after_import("ax", if_possible)


def register_acquisitions(*classes: type) -> None:
    """So that Ax can save and load a strategy that names them."""

    def register() -> None:
        from ax.storage.botorch_modular_registry import register_acquisition_function

        for cls in classes:
            register_acquisition_function(cls)

    _with_ax(register)


def register_models(*classes: type) -> None:
    """So that Ax can build them too."""

    def register() -> None:
        from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
        from ax.storage.botorch_modular_registry import register_model

        for cls in classes:
            register_model(cls)
            submodel_input_constructor.register(cls)(_model_inputs)

    _with_ax(register)


def _model_inputs(
    cls: Any, model_config: Any, dataset: Any, search_space_digest: Any, surrogate: Any
) -> dict[str, Any]:
    """Our models scale their data themselves, so the two transforms that do that are passed over."""
    config = model_config
    listed = (config.input_transform_classes, config.outcome_transform_classes)
    others = [
        part
        for parts in listed
        if isinstance(parts, list)
        for part in parts
        if part not in (Normalize, Standardize)
    ]
    if others := [*others, *filter(None, [config.likelihood_class])]:
        raise ValueError(
            f"A {cls.__name__} scales its data and models its noise itself: leave out {others[0].__name__}."
        )
    inputs = {"bounds": list(zip(*search_space_digest.bounds, strict=True))}
    if config.covar_module_class is not None:
        inputs["kernel"] = config.covar_module_class(**config.covar_module_options)
    return inputs | cls.construct_inputs(dataset) | config.model_options
