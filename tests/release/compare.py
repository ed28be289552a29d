"""Compare documents and answers with released ones."""

import math

from jsonschema_rs import Draft202012Validator

_LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def cut_to(released, today):
    """`today` without the fields that `released` does not have, at any depth."""
    if isinstance(released, dict) and isinstance(today, dict):
        return {key: cut_to(released[key], today[key]) for key in released if key in today}
    if isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        return list(map(cut_to, released, today))
    return today


def api_losses(released, today):
    """Each route, parameter, field, value or guarantee of an OpenAPI document that is gone."""
    old, new = (_inline(document["paths"], document) for document in (released, today))
    for path, methods in old.items():
        for method, operation in methods.items():
            if later := new.get(path, {}).get(method):
                yield from _operation_losses(operation, later, f"{method} {path}")
            else:
                yield f"{method} {path} is gone"


def _inline(node, document):
    if isinstance(node, list):
        return [_inline(item, document) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        return _inline(document["components"]["schemas"][node["$ref"].split("/")[-1]], document)
    return {key: _inline(value, document) for key, value in node.items()}


def _operation_losses(old, new, where):
    if old["operationId"] != new["operationId"]:
        yield f"{where} has another operationId"
    yield from _losses(_request(old), _request(new), where, is_request=True)
    yield from _losses(_answers(old), _answers(new), where, is_request=False)


def _request(operation):
    """All that a request may hold, as the schema of one object."""
    parameters = {f"{p['in']} {p['name']}": p for p in operation.get("parameters", ())}
    bodies = operation.get("requestBody", {}).get("content", {})
    return {
        "properties": {name: part["schema"] for name, part in (parameters | bodies).items()},
        "required": [name for name, part in parameters.items() if part.get("required")],
    }


def _answers(operation):
    properties = {}
    for status, answer in operation["responses"].items():
        properties[status] = {}
        for name, part in (answer.get("content", {}) | answer.get("headers", {})).items():
            properties[f"{status} {name}"] = part["schema"]
    return {"properties": properties}


def _losses(old, new, where, *, is_request):
    """A request may still hold all that it could; an answer holds no new type."""
    olds, news = old.get("anyOf", [old]), new.get("anyOf", [new])
    pairings = (
        [[(one, other) for other in news] for one in olds]
        if is_request
        else [[(one, other) for one in olds] for other in news]
    )
    for pairs in pairings:
        alike = [pair for pair in pairs if pair[0].get("type") == pair[1].get("type")]
        found = [list(_losses_within_type(*pair, where, is_request)) for pair in alike]
        yield from min(found, key=len, default=[f"{where} has another type"])


def _losses_within_type(old, new, where, is_request):
    if "enum" in new and not ("enum" in old and set(old["enum"]) <= set(new["enum"])):
        yield f"{where} has fewer values"
    before, now = set(old.get("required", ())), set(new.get("required", ()))
    if changed := now - before if is_request else before - now:
        yield f"{where}: {sorted(changed)} changed between required and optional"
    if is_request and (
        any(new.get(key, -math.inf) > old.get(key, -math.inf) for key in _LOWER_BOUNDS)
        or any(new.get(key, math.inf) < old.get(key, math.inf) for key in _UPPER_BOUNDS)
        or new.get("pattern") not in (None, old.get("pattern"))
    ):
        yield f"{where} has a narrower range"
    parts = _parts(new)
    for name, part in _parts(old).items():
        if later := parts.get(name, parts.get("items") if isinstance(name, int) else None):
            yield from _losses(part, later, f"{where} > {name}", is_request=is_request)
        elif name not in parts:
            yield f"{where} > {name} is gone"


def _parts(schema):
    parts = schema.get("properties", {}) | dict(enumerate(schema.get("prefixItems", ())))
    return parts | ({"items": schema["items"]} if "items" in schema else {})


def check_answer(document, route, response):
    answers = document["paths"][route][response.request.method.lower()]["responses"]
    schema = answers[str(response.status_code)]["content"][response.headers["content-type"]]
    validator = Draft202012Validator(schema["schema"] | {"components": document["components"]})
    validator.validate(response.json())
