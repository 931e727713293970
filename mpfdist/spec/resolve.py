"""Write out `extends`, `recipe`, inheritance by members and the signal placeholders."""

import tomllib
from dataclasses import dataclass
from importlib import resources
from typing import Any

from mpfdist.errors import InputError
from mpfdist.spec.values import as_list
from mpfdist.words import suggest

Raw = dict[str, Any]


@dataclass(frozen=True)
class Vocabulary:
    """The keys that the kinds of model have."""

    keys: frozenset[str]
    predictors: tuple[str, ...]
    """Those that make predictors of the signals that they name."""
    scales: tuple[str, ...]
    """Those that may name signals, but only ones that the model uses."""


@dataclass(frozen=True)
class _Setting:
    """What a model is finished for."""

    forecast: Raw
    data: Raw
    vocabulary: Vocabulary


def recipes() -> dict[str, str]:
    """The text of each built-in recipe, by name."""
    files = sorted(resources.files("mpfdist.spec").joinpath("recipes").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text(encoding="utf-8") for file in files}


def resolve_models(job: Raw, vocabulary: Vocabulary) -> Raw:
    """The job with every model complete in itself. Tables of the wrong shape are left for validation."""
    models, forecast, data = job.get("models"), job.get("forecast"), job.get("data", {})
    if not isinstance(models, dict) or not isinstance(forecast, dict) or not isinstance(data, dict):
        return job
    if not all(isinstance(model, dict) for model in models.values()):
        return job
    setting = _Setting(forecast, data, vocabulary)
    resolved = {name: _finish(name, _inherit(name, models, ()), setting) for name in models}
    return job | {"models": resolved}


def _inherit(name: str, models: Raw, below: tuple[str, ...]) -> Raw:
    own = dict(models[name])
    if name in below:
        raise InputError(f"models.{name}.extends: it extends itself ({' -> '.join([*below, name])})")
    if "extends" in own and "recipe" in own:
        raise InputError(f"models.{name}: `extends` and `recipe` each give a starting point; keep one")
    if "extends" in own:
        parent = str(own.pop("extends"))
        if parent not in models:
            raise InputError(
                f"models.{name}.extends: there is no model {parent!r}. {suggest(parent, models, 'models')}"
            )
        return _override(_inherit(parent, models, (*below, name)), own)
    if "recipe" in own:
        recipe = str(own["recipe"])
        if recipe not in recipes():
            raise InputError(
                f"models.{name}.recipe: there is no recipe {recipe!r}. {suggest(recipe, recipes(), 'recipes')}"
            )
        return _override(tomllib.loads(recipes()[recipe]), own)
    return own


def _override(base: Raw, own: Raw) -> Raw:
    """A key replaces the base's, in its members too. Members merge by name."""
    merged = base | own
    if isinstance(base.get("members"), dict) and isinstance(changes := own.get("members", {}), dict):
        members = {
            name: {key: value for key, value in member.items() if key not in own}
            for name, member in base["members"].items()
            if isinstance(member, dict)
        }
        for name, change in changes.items():
            members[name] = members.get(name, {}) | change if isinstance(change, dict) else change
        merged["members"] = members
    return merged


def _finish(name: str, model: Raw, setting: _Setting) -> Raw:
    model = {key: value for key, value in model.items() if value is not False or key not in setting.vocabulary.keys}
    members = model.get("members")
    if not isinstance(members, dict):
        return _name_signals(name, model, setting)
    own = ["members", "combine", "ensemble", "recipe"]
    calibration = model.get("calibration")
    if isinstance(calibration, dict) and calibration.get("method") == "adaptive":
        own.append("calibration")
        levels = setting.forecast.get("quantiles", [])
        if "recipe" in model and levels != "hub" and (0.5 not in as_list(levels) or len(as_list(levels)) < 2):
            del model["calibration"]  # a recipe serves any job, and this one has no spread to adapt
    shared = {key: value for key, value in model.items() if key not in own}
    finished: Raw = {}
    for label, member in members.items():
        if member is False:
            continue
        if isinstance(member, dict):
            if member.keys() & {"extends", "recipe"}:
                raise InputError(
                    f"models.{name}.members.{label}: a member inherits from its model, not by `extends` or "
                    "`recipe`; make it a model and name it in `ensemble`"
                )
            member = _finish(f"{name}.members.{label}", {"signals": []} | shared | member, setting)
            member.pop("signals", None)
        if member not in finished.values():  # with no extra signals, a member may repeat another
            finished[label] = member
    return {key: value for key, value in model.items() if key in own} | {"members": finished}


def _name_signals(name: str, model: Raw, setting: _Setting) -> Raw:
    target = str(setting.forecast.get("target"))
    extra = [str(signal) for signal in as_list(model.get("signals", [])) if signal != target]
    if model.get("per_capita") == "auto":
        model["per_capita"] = [target] if setting.data.get("population") else False
    predictors = setting.vocabulary.predictors
    _substitute(model, predictors, {"$target": [target], "$signals": extra})
    named = {signal for key in predictors if isinstance(model.get(key), dict) for signal in model[key]}
    used = [signal for signal in extra if signal in named]
    _substitute(model, setting.vocabulary.scales, {"$target": [target], "$signals": used})
    if extra and not used and ".members." not in name:
        raise InputError(f'models.{name}.signals: nothing uses them; name them in `lags`, or write "$signals" there')
    return model


def _substitute(model: Raw, keys: tuple[str, ...], meanings: dict[str, list[str]]) -> None:
    """Put signals in the place of each placeholder. A key that is left with none is taken away."""
    for key in keys:
        value = model.get(key)
        if isinstance(value, dict):
            model[key] = {signal: value[word] for word in value for signal in meanings.get(word, [word])}
        elif isinstance(value, list):
            model[key] = [signal for word in value for signal in meanings.get(str(word), [word])]
        if isinstance(value, dict | list) and not model[key]:
            del model[key]
