"""Describing the keys of a job file's section, from the pydantic fields that declare them.

`help()`, the manual's reference and the JSON Schema for editors all come from here, so they agree.
"""

import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

Schema = dict[str, Any]

_DOCSTRING_SECTION = re.compile(r"^(?:Args|Attributes|Raises|Examples?):$", re.MULTILINE)
_NOUNS = {
    "boolean": ("`true` or `false`", "`true` or `false`"),
    "integer": ("a whole number", "whole numbers"),
    "number": ("a number", "numbers"),
    "string": ("text", "texts"),
    "array": ("a list", "lists"),
    "object": ("a dictionary", "dictionaries"),
}
_ANY_VALUE = {"type": "string"}, {"type": "integer"}, {"type": "number"}
_BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}


class Key(NamedTuple):
    """One key of a section, in words.

    Attributes:
        accepts: The values that it takes, such as "a whole number (at least 1)".
        default: A sentence that gives its default, or says that it is required or optional.
    """

    name: str
    accepts: str
    default: str
    description: str


def number_text(number: float) -> str:
    """Write a bound as the reference and the messages give it: 0.95, 1,000,000 or 1e+200."""
    return f"{number:,.15g}"


def summary_of(section: type[BaseModel]) -> str:
    """Return what a section does: its own docstring, up to the first heading such as `Args:`."""
    docstring = inspect.cleandoc(vars(section).get("__doc__") or "")
    return _DOCSTRING_SECTION.split(docstring)[0].strip().replace("``", "`")


def schema_of(section: type[BaseModel]) -> Schema:
    """Return the JSON Schema (draft 7) of a section, with nested sections written out in place."""
    schema = section.model_json_schema(schema_generator=_TomlSchema)
    return _written_out(schema, schema.pop("$defs", {}))


def keys_of(section: type[BaseModel]) -> list[Key]:
    """Return a section's keys, with the required ones first."""
    return list(_keys(schema_of(section)))


def _keys(schema: Schema, prefix: str = "") -> Iterator[Key]:
    required = schema.get("required", [])
    for name, key in sorted(schema["properties"].items(), key=lambda item: item[0] not in required):
        if name in required:
            default = "Required."
        elif "default" in key:
            default = f"Default `{json.dumps(key['default'], ensure_ascii=False)}`."
        else:
            default = "Optional."
        yield Key(prefix + name, _in_words(key), default, key.get("description", ""))
        if isinstance(inner := key.get("additionalProperties"), dict) and "properties" in inner:
            yield from _keys(inner, f"{prefix}{name}.NAME.")


def help_text(section: type[BaseModel]) -> str:
    """Return a section's docstring, with its keys inserted before any examples."""
    docstring = inspect.cleandoc(vars(section).get("__doc__") or "")
    opening, heading, examples = docstring.partition("\nExamples:\n")
    lines = [opening.rstrip(), "", "Keys:"]
    for key in keys_of(section):
        for indent, text in (4, f"{key.name}: {key.accepts}. {key.default}"), (8, key.description):
            lines += textwrap.wrap(text, 88, initial_indent=" " * indent, subsequent_indent=" " * 8)
    return "\n".join(lines) + (f"\n{heading}{examples}" if heading else "")


def plain_signature(section: type[BaseModel]) -> inspect.Signature:
    """Return a section's signature without pydantic's annotations, which are long and cryptic."""
    arguments = []
    for name, field in section.model_fields.items():
        default = inspect.Parameter.empty
        if not field.is_required():
            default = field.get_default(call_default_factory=True)
        arguments.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
    return inspect.Signature(arguments)


class _TomlSchema(GenerateJsonSchema):
    """pydantic's schema, changed to describe what a TOML file can hold."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> Schema:
        section = schema["cls"]
        return self.generate_inner(schema["schema"]) | {
            "title": section.__name__,
            "description": re.sub(r"(?<!\n)\n(?!\n)", " ", summary_of(section)),
            "additionalProperties": False,
        }

    def nullable_schema(self, schema: Any) -> Schema:
        """TOML has no null. A job gives None by leaving the key out."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Schema:
        """An empty default, or one that is a whole section, tells the reader nothing."""
        default = schema.get("default")
        if default in (None, (), [], {}, "") or isinstance(default, BaseModel):
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)

    def function_before_schema(self, schema: Any) -> Schema:
        """A list with a `BeforeValidator` also takes a single value in place of the list."""
        return _or_single(super().function_before_schema(schema))


def _or_single(schema: Schema) -> Schema:
    if "anyOf" in schema:
        return {"anyOf": [each for one in schema["anyOf"] for each in _choices(_or_single(one))]}
    if schema.get("type") == "array":
        return {"anyOf": [*_choices(schema["items"]), schema]}
    if isinstance(values := schema.get("additionalProperties"), dict):
        return schema | {"additionalProperties": _or_single(values)}
    return schema


def _choices(schema: Schema) -> list[Schema]:
    return list(schema.get("anyOf", [schema]))


def _written_out(node: Any, definitions: Schema) -> Any:
    """Replace each reference by its definition, and later keywords by those of draft 7."""
    if isinstance(node, list):
        return [_written_out(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _written_out(value, definitions) for key, value in node.items()}
    if "prefixItems" in node:
        node["items"] = node.pop("prefixItems")
    for end in "min", "max":  # how pydantic limits a list that has a validator
        if "anyOf" in node and f"{end}Length" in node:
            node[f"{end}Items"] = node.pop(f"{end}Length")
    if "$ref" in node:
        return _written_out(definitions[node.pop("$ref").split("/")[-1]], definitions) | node
    return node


def _in_words(schema: Schema, plural: bool = False) -> str:
    """Say which values a schema accepts, such as "a list of numbers (above 0)"."""
    if "anyOf" in schema:
        if any(each.get("title") == "TableFile" for each in schema["anyOf"]):
            return "a table's file"
        choices = sorted(schema["anyOf"], key=lambda each: each.get("type") in ("array", "object"))
        if "maxItems" in schema:
            choices[-1] = choices[-1] | {"maxItems": schema["maxItems"]}
        if all(each in choices for each in _ANY_VALUE):
            others = [_in_words(each, plural) for each in choices if each not in _ANY_VALUE]
            return _either(["values" if plural else "a value", *others])
        return _either([_in_words(each, plural) for each in choices])
    if "const" in schema or "enum" in schema:
        return _either([f"`{json.dumps(v)}`" for v in schema.get("enum") or [schema["const"]]])
    if "type" not in schema:
        return "any value"
    if "properties" in schema:
        return "sections" if plural else "a section"
    noun = _NOUNS[schema["type"]][plural]
    if isinstance(items := schema.get("items"), list):
        return f"{noun} of {len(items)} {_in_words(items[0], plural=True)}"
    if items:
        most = f"up to {schema['maxItems']:,} " if "maxItems" in schema else ""
        return f"{noun} of {most}{_in_words(items, plural=True)}"
    if isinstance(values := schema.get("additionalProperties"), dict) and values:
        return f"{noun} of {_in_words(values, plural=True)}"
    bounds = [
        f"{words} {number_text(schema[key])}" for key, words in _BOUNDS.items() if key in schema
    ]
    return f"{noun} ({' and '.join(bounds)})" if bounds else noun


def _either(choices: list[str]) -> str:
    *others, last = dict.fromkeys(choices)
    return f"{', '.join(others)} or {last}" if others else last
