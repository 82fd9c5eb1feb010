"""What users can call, as data: signatures, members, command options and block parameters.

Run in a release's own environment, `python tests/support/surface.py CHECKOUT` prints that release's surface.
"""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import click
import yaml

# The members that the first release's manual lists, besides the fields of `RECORDS`. Constructors are `__init__`.
MEMBERS = {
    "Stamp": "is_departure",
    "Time": "__init__ parse from_samples __float__ __lt__ __add__ __sub__",
    "Times": "__init__ of at texts concatenate __len__ __getitem__ __add__ __sub__",
    "ExchangeLog": "from_arrays from_rows concatenate column rows __len__ __getitem__",
    "Track": "concatenate __len__",
    "ClockTable": "concatenate __len__",
    "LogWriter": "__init__ write close __enter__",
    "StampWriter": "__init__ write close __enter__",
    "Assembler": "__init__ push",
    "Tracker": "__init__ push flush links clocks",
    "Calibration": "__init__ apply",
    "Solution": "range_at range_matrix range_coefficients positions to_network_time row_times row_ranges_m covariance"
    " misfit",
    "LinkSummaries": "__len__",
    "Timestamper": "__init__ push flush",
    "Arrival": "time",
    "Scenario": "names end_s updated",
    "Profile": "lead_s",
    "Radio": "receive transmit close",
    "PlutoRadio": "__init__ receive transmit close __enter__",
    "PlutoEmulator": "__init__ start_together close __enter__",
}
RECORDS = "Exchange Stamp LinkReport ClockReport ClockEstimate LinkEstimate PairClock StudyRow Frame Block Truth"
RECORDS += " ExchangeLog Track ClockTable Arrival"


def signature(function):
    """Return the arguments as a `def` lists them, without annotations. A default that is no plain value is `...`."""
    words, star = [], False
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not star:
            words.append("*")
        star |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        plain = parameter.default is None or isinstance(parameter.default, (str, int, float))
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}" if plain else "=..."
        words.append(
            {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "") + name + default
        )
    return words


def library():
    jtr, found = importlib.import_module("jtr"), {}
    for name in jtr.__all__:
        value = getattr(jtr, name)
        found[name] = signature(value) if inspect.isfunction(value) or name in RECORDS.split() else None
        for member in MEMBERS.get(name, "").split():
            if hasattr(value, member):
                found[f"{name}.{member}"] = signature(method) if callable(method := getattr(value, member)) else None
        if name in RECORDS.split():
            fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            found |= {f"{name}.{field}": None for field in fields or value._fields}
    return found


def commands():
    found = {}
    for name in importlib.import_module("jtr.cli.main").COMMANDS:
        parameters = importlib.import_module(f"jtr.cli.{name}").command.params
        arguments = [one for one in parameters if isinstance(one, click.Argument)]
        for one in parameters:
            for flag in [f"argument {arguments.index(one) + 1}"] if one in arguments else one.opts + one.secondary_opts:
                found[f"{name} {flag}"] = {
                    "required": one.required,
                    "switch": getattr(one, "is_flag", False),
                    "repeats": one.multiple or one.nargs == -1,
                    "choices": list(getattr(one.type, "choices", ())),
                }
    return found


def blocks():
    module = importlib.import_module("gnuradio.jtr")
    return {name: signature(getattr(module, name)) for name in module.__all__}


def palette(checkout):
    """Return what a saved flowgraph names: each block's parameters with their options, and its message ports."""
    found = {}
    for path in sorted(Path(checkout, "gr-jtr", "grc").glob("*.block.yml")):
        block = yaml.safe_load(path.read_text())
        for one in block.get("parameters", ()):
            found[f"{block['id']} parameter {one['id']}"] = [str(option) for option in one.get("options", ())]
        for side in ("inputs", "outputs"):
            for port in block.get(side, ()):
                found[f"{block['id']} {side} {port.get('id', 'stream')}"] = []
    return found


if __name__ == "__main__":
    parts = {"library": library(), "commands": commands(), "blocks": blocks(), "palette": palette(sys.argv[1])}
    lines = {name: ",\n".join(f"  {json.dumps({k: v})[1:-1]}" for k, v in part.items()) for name, part in parts.items()}
    print("{\n" + ",\n".join(f' "{name}": {{\n{text}\n }}' for name, text in lines.items()) + "\n}")
