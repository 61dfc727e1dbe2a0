"""A pyhf workspace that may hold EFT modifiers."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pyhf

from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.patches import apply_patch
from pyhf_eft.workspace.pruning import prune_and_rename
from pyhf_eft.workspace.pyhf_model.bounds import has_suggested_bounds
from pyhf_eft.workspace.pyhf_model.combine_appliers import COMBINE_SET
from pyhf_eft.workspace.pyhf_model.model import Model
from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES, all_modifiers, spec_coefficients
from pyhf_eft.workspace.pyhf_model.validation import check_workspace, input_warnings
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import is_record
from pyhf_eft.workspace.storage.documents import FastCopyDict, UnsharedDict, collection_paused
from pyhf_eft.workspace.storage.schema import located


class Workspace(pyhf.Workspace):
    """A ``pyhf.Workspace`` with ``eftscale`` and ``eftterm``; :func:`load` returns one.

    ``prune``, ``rename``, ``combine``, ``sorted`` and ``build`` work as in pyhf, and ``rename``
    also takes the names of coefficients.

    Args:
        spec: The workspace, as in its JSON file.
        validate: False lets third-party modifiers through, and skips the warnings.
        source: What messages call the workspace.

    Example:
        >>> eft = {"name": "eft", "type": "eftscale", "data": {"cW": 0.25, "cW*cW": 0.5}}
        >>> sample = {"name": "WW", "data": [8], "modifiers": [eft]}
        >>> workspace = Workspace({
        ...     "channels": [{"name": "SR", "samples": [sample]}],
        ...     "observations": [{"name": "SR", "data": [9]}],
        ...     "measurements": [{"name": "fit", "config": {"poi": "cW", "parameters": []}}],
        ...     "version": "1.0.0",
        ... })
        >>> model = workspace.model()
        >>> workspace.coefficients, model.expected_data([1.0]).tolist()
        (['cW'], [14.0])
        >>> Workspace.build(model, [12]).observations
        {'SR': [12]}
        >>> other = workspace.rename(channels={"SR": "CR"})
        >>> Workspace.combine(workspace, other, join="outer").channels
        ['CR', 'SR']
    """

    def __init__(
        self, spec: Mapping[str, Any], validate: bool = True, *, source: str = "workspace"
    ) -> None:
        spec = files.read(spec, source)
        if validate:
            with located(source), collection_paused():
                check_workspace(spec)
            for message in input_warnings(spec["channels"]):
                warnings.warn(message, InputWarning, stacklevel=2)
        super().__init__(UnsharedDict(spec), validate=False)
        self.source = source
        self._validated = validate

    @property
    def coefficients(self) -> list[str]:
        """The names of the Wilson coefficients, sorted."""
        return spec_coefficients(self)

    def model(
        self,
        measurement_name: str | None = None,
        measurement_index: int | None = None,
        patches: Sequence[Any] | None = None,
        **options: Any,
    ) -> Model:
        """The model of one measurement. The class has an example.

        Args:
            measurement_name: The measurement; by default the first.
            measurement_index: Its position, in place of its name.
            patches: JSON Patches for the model's spec, as in pyhf.
            **options: The arguments of ``pyhf.Model``, such as ``poi_name``, ``clip_bin_data``,
                ``modifier_settings`` and a ``modifier_set`` of third-party modifiers.

        Returns:
            A ``pyhf.Model``. Its ``notes`` say what every result repeats about the input.
        """
        with located(self.source), collection_paused():
            if measurement_name not in (None, *self.measurement_names):
                raise InputError(unknown("measurement", measurement_name, self.measurement_names))
            config = self._measurement(measurement_name, measurement_index)["config"]
            spec = {"channels": self["channels"], "parameters": config["parameters"]}
            for patch in patches or []:
                spec, _ = apply_patch(spec, patch)
            options.setdefault("poi_name", config["poi"])
            options.setdefault("validate", bool(patches))
            return Model(FastCopyDict(spec), **options)

    def _measurement(self, name: str | None, index: int | None) -> Any:
        """The measurement with this name or index.

        pyhf's ``get_measurement`` validates the measurement on every call, which is slow. It is
        bypassed for the only measurement of a validated workspace.
        """
        if self._validated and index is None and len(self.measurement_names) == 1:
            return self["measurements"][0]
        return self.get_measurement(name, index)

    @classmethod
    def build(
        cls, model: Any, data: Any, name: str = "measurement", validate: bool = True
    ) -> Workspace:
        """The workspace of a model and its data. The class has an example.

        Unlike pyhf's, it keeps the constraints that the measurement stated, and does not turn
        suggested bounds, or the start values that are derived for a coefficient, into stated ones.

        Args:
            model: A HistFactory model. Its clipping and interpolation codes are not stored.
            data: The observations, in the model's order. Auxiliary data are ignored, as in pyhf.
            name: The name of the measurement.
            validate: False lets third-party modifiers through.

        Returns:
            The workspace.
        """
        config, values = model.config, files.read(data, "data")
        if "channels" not in model.spec:
            raise InputError("only a HistFactory model makes a workspace, not a Gaussian one")
        measurement = {"poi": config.poi_name or "", "parameters": _settings_of_model(model)}
        spec = {
            "channels": model.spec["channels"],
            "observations": [
                {"name": channel, "data": values[config.channel_slices[channel]]}
                for channel in config.channels
            ],
            "measurements": [{"name": name, "config": measurement}],
            "version": pyhf.schema.version,
        }
        return cls(spec, validate)

    @classmethod
    def combine(
        cls, left: Any, right: Any, join: str = "none", merge_channels: bool = False
    ) -> Workspace:
        """Join two workspaces as pyhf does. The class has an example.

        :func:`load` also joins measurements that have different names.

        Args:
            left: A workspace.
            right: The workspace to join to it.
            join: ``"none"``, ``"outer"``, ``"left outer"`` or ``"right outer"``, as in pyhf.
            merge_channels: Whether channels of one name pool their samples.

        Returns:
            The combination. A warning says if its default measurement lacks the settings that
            one of the two has by default.
        """
        combined: Workspace = super().combine(left, right, join, merge_channels)
        default = combined["measurements"][0]
        kept = {setting["name"] for setting in default["config"]["parameters"]}
        lost = [
            setting["name"]
            for part in (left, right)
            if default["name"] not in (item["name"] for item in part["measurements"])
            for setting in part["measurements"][0]["config"]["parameters"]
            if setting["name"] not in kept
        ]
        if lost:
            warnings.warn(
                f"The default measurement {default['name']!r} lacks the other workspace's settings "
                f"for {listing(lost)}. pyhf_eft.load(left, right) keeps them.",
                InputWarning,
                stacklevel=2,
            )
        return combined

    def _prune_and_rename(self, **changes: Any) -> Workspace:
        with located(self.source):
            spec = prune_and_rename(self, changes)
        return self.edited(spec)

    def edited(self, spec: Mapping[str, Any]) -> Workspace:
        """A workspace with another spec, which is named and validated like this one."""
        return Workspace(spec, self._validated, source=self.source)


class PatchSet(pyhf.PatchSet):
    """A ``pyhf.PatchSet`` whose ``apply`` accepts EFT modifiers.

    Args:
        spec: The PatchSet, as in its JSON file.
        **config_kwargs: pyhf's ``schema`` and ``version``.

    Example:
        >>> stock = {
        ...     "channels": [
        ...         {"name": "SR", "samples": [{"name": "WW", "data": [8], "modifiers": []}]}
        ...     ],
        ...     "observations": [{"name": "SR", "data": [9]}],
        ...     "measurements": [{"name": "fit", "config": {"poi": "cW", "parameters": []}}],
        ...     "version": "1.0.0",
        ... }
        >>> eft = {"name": "eft", "type": "eftscale", "data": {"cW": 0.25}}
        >>> add = {"op": "add", "path": "/channels/0/samples/0/modifiers/0", "value": eft}
        >>> patchset = PatchSet({
        ...     "metadata": {
        ...         "description": "EFT terms",
        ...         "digests": {"sha256": pyhf.utils.digest(stock)},
        ...         "labels": ["order"],
        ...         "references": {"hepdata": "ins1234567"},
        ...     },
        ...     "patches": [{"metadata": {"name": "linear", "values": [1]}, "patch": [add]}],
        ...     "version": "1.0.0",
        ... })
        >>> patchset.apply(stock, "linear").coefficients
        ['cW']
    """

    def apply(self, spec: Mapping[str, Any], key: Any) -> Workspace:
        """Verify the digests, apply one patch, and validate. The class has an example.

        Args:
            spec: The workspace that the PatchSet was made for.
            key: The patch's name, or its values.

        Returns:
            The patched workspace.
        """
        return Workspace(apply_patch(files.read(spec, form=None), (self, key))[0])


def has_eft_modifiers(spec: Mapping[str, Any]) -> bool:
    """Whether stock pyhf would refuse the spec for its modifier types."""
    return any(modifier["type"] in (*EFT_TYPES, *COMBINE_SET) for modifier in all_modifiers(spec))


def _settings_of_model(model: Any) -> list[dict[str, Any]]:
    """The ``parameters`` of a measurement that reproduce the model's settings."""
    config = model.config
    stated = {setting["name"]: setting for setting in model.spec.get("parameters", [])}
    settings = []
    for name in config.par_order:
        setting = {"name": name, **stated.get(name, {})}
        if name in getattr(config, "coefficients", {}):
            setting.update(config.changed_settings(name))
        else:
            parameter = config.param_set(name)
            setting["inits"] = parameter.suggested_init
            if "bounds" in setting or not has_suggested_bounds(model, name):
                setting["bounds"] = parameter.suggested_bounds
            # pyhf itself fixes the bins that have no error. A setting has one flag for all bins,
            # so the flag is written only if the bins agree.
            if len(set(parameter.suggested_fixed)) == 1:
                setting["fixed"] = parameter.suggested_fixed[0]
        if len(setting) > 1:
            settings.append(setting)
    return settings + list(filter(is_record, stated.values()))
