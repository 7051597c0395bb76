"""`socp-ems cases`."""

import json

from socp_ems.cli.options import JsonOption
from socp_ems.io.cases.document import builtin_cases, read_document


def cases(as_json: JsonOption = False) -> None:
    """List the built-in cases."""
    descriptions = {name: read_document(name).keys["description"] for name in builtin_cases()}
    width = max(map(len, descriptions))
    lines = (f"{name:{width}}  {description}" for name, description in descriptions.items())
    print(json.dumps(descriptions, indent=2) if as_json else "\n".join(lines))
