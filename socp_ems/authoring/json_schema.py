"""The JSON Schema of a case file, made from the models that read it."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from socp_ems.devices import BUILT_IN_TYPES
from socp_ems.devices.parameters import ARGUMENTS
from socp_ems.io.cases.schema import CaseFile


def case_json_schema() -> dict[str, Any]:
    """With the built-in devices only, so that it is the same in every process."""
    models: list[Any] = [CaseFile, *BUILT_IN_TYPES.values()]
    _, schema = models_json_schema([(model, "validation") for model in models], schema_generator=_ForToml)
    definitions = schema["$defs"]
    for definition in definitions.values():
        if "description" in definition:  # each key has its own
            definition["description"] = definition["description"].partition(ARGUMENTS)[0]
    for kind, model in BUILT_IN_TYPES.items():
        device = definitions[model.__name__]
        device["properties"] = {"type": {"const": kind}, **device["properties"]}
        # The name of its table names a device.
        device["required"] = ["type", *(key for key in device.get("required", ()) if key != "name")]
    case = definitions.pop(CaseFile.__name__)
    case["properties"]["devices"]["additionalProperties"] = {
        "type": "object",
        "required": ["type"],
        "properties": {"type": {"enum": sorted(BUILT_IN_TYPES)}},
        # Unlike oneOf, this lets an editor report the faults of the chosen type alone.
        "allOf": [
            {
                "if": {"properties": {"type": {"const": kind}}, "required": ["type"]},
                "then": {"$ref": f"#/$defs/{model.__name__}"},
            }
            for kind, model in sorted(BUILT_IN_TYPES.items())
        ],
    }
    return {"$schema": GenerateJsonSchema.schema_dialect, **case, "$defs": definitions}


class _ForToml(GenerateJsonSchema):
    """TOML has no null: a key is left out instead."""

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        if isinstance(schema.get("default"), str | int | float):
            return super().default_schema(schema)
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False
