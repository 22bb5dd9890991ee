"""The routes under /api, and their description in OpenAPI 3.1. The site is built from this list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from coatwave.monitoring.history.reading import CHOICES

MOST_RESULTS = 2000  # in one answer

Schema = dict[str, Any]


def _of(kind: str, names: str, *, null: bool = False) -> dict[str, Schema]:
    return {name: {"type": [kind, "null"] if null else kind} for name in names.split()}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _list(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def _object(*groups: Mapping[str, Schema]) -> Schema:
    return {"type": "object", "properties": {k: v for group in groups for k, v in group.items()}}


def _said(kind: str, description: str, **more: Any) -> Schema:
    return {"type": kind, "description": description, **more}


_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}
_VERDICT: Schema = {"enum": ["pass", "fail", "undecided", None]}
_STATES = ["stopped", "starting", "waiting", "measuring", "stopping", "stale", "fault"]
_RESULT = {
    **_of("integer", "sequence"),
    **_of("integer", "first_sequence lost_frames", null=True),
    **_of("string", "time job part_id batch operator aborted measured_alone", null=True),
    **_of("boolean", "simulated alarm drift rig_drifted"),
    **_of("number", "window_s", null=True),
    "verdict": _VERDICT,
    "frequencies_hz": _list(_NUMBER),
    "readings": _list(_ref("Reading")),
}
_STORED = _RESULT | _of("boolean", "before_failed_check")
_GRID = _list(_list({"type": ["number", "null"]}))
SCHEMAS = {
    "Reading": _object(
        _of("string", "region layer"),
        _of("string", "beyond reason rule flaws", null=True),
        _of("number", "thickness_um std_um scatter_um systematic_std_um sound_share", null=True),
        _of("number", "min_um max_um lowest_um highest_um share_outside spot_pixels", null=True),
        _of("number", "average_um control_min_um control_max_um", null=True),
        _of("boolean", "alarm drift"),
        {"verdict": _VERDICT, "flags": _list(_TEXT)},
        {"budget": _list(_object(_of("string", "source"), _of("number", "std_um", null=True)))},
    ),
    "Latest": _object(
        _RESULT,
        _of("boolean", "ready busy valid checking alarm_pending"),
        _of("integer", "expected_sequence heartbeat job_number"),
        _of("string", "fault history_fault runs_fault", null=True),
        _of("number", "age_s", null=True),
        {
            "verdict_code": _said(
                "integer", "0 no valid result, 1 pass, 2 fail, 3 undecided, 4 no tolerance"
            ),
            "state": {"enum": _STATES},
            "source": {"enum": ["off", "on", "unknown"]},
            "notes": _list(_TEXT),
            "check": {"anyOf": [_ref("Check"), {"type": "null"}]},
            "ignored": _list(_TEXT) | {"description": "After a POST: the fields that were unknown"},
        },
    ),
    "Result": _object(_STORED),
    "Part": _object(
        _STORED,
        _of("string", "no_map", null=True),
        {"outcome": {"enum": CHOICES["outcome"]}, "maps": _list({"type": ["string", "null"]})},
    ),
    "Capability": _object(
        _of("string", "job region layer", null=True),
        _of("integer", "parts without_value"),
        _of("number", "min_um max_um mean_um std_within_um std_overall_um", null=True),
        _of("number", "cp cpk pp ppk", null=True),
    ),
    "Parts": _object(
        {
            "counts": _object(_of("integer", " ".join(["total", *CHOICES["outcome"]]))),
            "capability": _list(_ref("Capability")),
            "parts": _list(_ref("Part")),
            "jobs": _list(_TEXT),
        }
    ),
    "Check": _object(
        _of("string", "time job region layer message"),
        _of("number", "known_um known_std_um bias_um", null=True),
        _of("boolean", "simulated drifted", null=True),
    ),
    "Map": _object(
        _of("string", "layer"),
        {"regions": _list({"type": "object"})},
        dict.fromkeys(["thickness_um", "std_um", "flags"], _GRID),
    ),
    "Health": _object(
        _of("boolean", "healthy"),
        _of("integer", "heartbeat"),
        {"state": {"enum": _STATES}, "problems": _list(_TEXT)},
    ),
    "Error": _object(_of("string", "error")),
}

_FILTER = {
    "part_id": _said("string", "The whole id"),
    "search": _said("string", "Any piece of the id or the batch"),
    **_of("string", "job batch operator"),
    "since": _said("string", "An ISO time or date; in UTC unless it says otherwise"),
    "until": _said("string", "Like since. A date includes its day"),
    "outcome": _said("string", "Of the part", enum=CHOICES["outcome"]),
    "failed_check": _said(
        "string",
        "before: from the last good check of the rig to a failed one. after: from there on",
        enum=CHOICES["failed_check"],
    ),
}
_AFTER = {"after": _said("integer", "Only results with a higher sequence")}
_LIMIT = {"limit": {"type": "integer", "minimum": 0, "maximum": MOST_RESULTS, "default": 100}}
_JOB = _said("string", "A job's name or number", examples=["12-door"])
_JSON = "application/json"


@dataclass(frozen=True)
class Operation:
    summary: str
    inputs: Mapping[str, Schema] = field(default_factory=dict)  # the query, or a POST's fields
    answers: Mapping[str, Schema] = field(default_factory=lambda: {_JSON: _ref("Latest")})
    required: Sequence[str] = ()

    @property
    def examples(self) -> dict[str, object]:
        return {name: schema["examples"][0] for name, schema in self.inputs.items()}


QUESTIONS = {
    "latest": Operation("The state, and the last result"),
    "events": Operation("The same as server-sent events", {}, {"text/event-stream": _TEXT}),
    "health": Operation("Whether the monitor works; 503 if not", {}, {_JSON: _ref("Health")}),
    "jobs": Operation(
        "The jobs that can be chosen",
        answers={_JSON: _list(_object(_of("string", "job"), _of("integer", "job_number")))},
    ),
    "history": Operation(
        "Results, oldest first", _FILTER | _AFTER | _LIMIT, {_JSON: _list(_ref("Result"))}
    ),
    "history.csv": Operation("A row for each reading", _FILTER | _AFTER, {"text/csv": _TEXT}),
    "parts": Operation(
        "Counts, capability, and the newest parts",
        _FILTER | _LIMIT | {"before": _said("integer", "Only parts with a lower sequence")},
        {_JSON: _ref("Parts")},
    ),
    "checks": Operation("Checks of the rig, newest first", _LIMIT, {_JSON: _list(_ref("Check"))}),
    "map": Operation(
        "A part's kept map; 404 says why there is none",
        {
            "sequence": _said("integer", "Of the part, as in /api/parts"),
            "index": _said("integer", "In the part's maps", default=0),
            "format": {"enum": ["png", "json", "csv"], "default": "png"},
        },
        {"image/png": {}, _JSON: _ref("Map"), "text/csv": _TEXT},
        required=["sequence"],
    ),
    "openapi.json": Operation("This description", answers={_JSON: {"type": "object"}}),
}
COMMANDS = {
    "trigger": Operation(
        "Measure a part. Accept it only if verdict_code is 1 and first_sequence equals "
        "this answer's expected_sequence",
        {
            "part_id": _said("string", "One line", maxLength=200, examples=["A-17"]),
            "job": _JOB,
            "batch": _said("string", "One line", maxLength=200, examples=["L7"]),
            "operator": _said("string", "One line", maxLength=200, examples=["shift 2"]),
        },
    ),
    "acknowledge": Operation(
        "End the validity of the last result",
        {"sequence": _said("integer", "Refused unless it is the last result's", examples=[412])},
    ),
    "job": Operation("Choose the job", {"job": _JOB}, required=["job"]),
    "speed": Operation(
        "Send the line's speed, in m/min or with a unit. Without one, the recipe's holds again",
        {"speed": {"type": ["number", "string"], "examples": [30.5, "0.5 m/s"]}},
    ),
    "start": Operation("Start after a stop or a fault; never for a laser"),
    "stop": Operation("Stop, and wait up to 5 s for the source to be off"),
    "acknowledge-alarm": Operation("End alarm_pending"),
    "check": Operation(
        "Measure a standard of known thickness. The finding comes in check",
        {
            "known_um": {"type": ["number", "string"], "examples": [60.2, "60.2 µm"]},
            "known_std_um": {"type": ["number", "string"], "examples": [0.5, "2 %"]},
            "region": _TEXT | {"examples": ["left"]},
            "layer": _TEXT | {"examples": ["paint"]},
        },
        required=["known_um"],
    ),
}


def _described(name: str, operation: Operation) -> Schema:
    def content(schemas: Mapping[str, Schema]) -> Schema:
        return {"content": {kind: {"schema": schema} for kind, schema in schemas.items()}}

    why = (
        "400 bad input, 401 no token, 403 foreign page, 404 no such map, 409 refused, 413 too long"
    )
    responses = {
        "200": {"description": "Done"} | content(operation.answers),
        "default": {"description": why} | content({_JSON: _ref("Error")}),
    }
    if name == "health":
        responses["503"] = {"description": "Not healthy"} | content(operation.answers)
    found: Schema = {"operationId": name, "summary": operation.summary, "responses": responses}
    if name in QUESTIONS:
        found["parameters"] = [
            {"name": key, "in": "query", "required": key in operation.required, "schema": schema}
            for key, schema in operation.inputs.items()
        ]
    elif operation.inputs:
        body = _object(operation.inputs) | {"required": operation.required}
        kinds = dict.fromkeys([_JSON, "application/x-www-form-urlencoded"], body)
        found["requestBody"] = {"required": bool(operation.required)} | content(kinds)
    return found


def description() -> Schema:
    try:
        release = version("coatwave")
    except PackageNotFoundError:  # run from a checkout
        release = "0"
    logins = {scheme: {"type": "http", "scheme": scheme} for scheme in ("bearer", "basic")}
    return {
        "openapi": "3.1.0",
        "info": {"title": "coatwave monitor", "version": release},
        "paths": {
            f"/api/{name}": {method: _described(name, operation)}
            for method, operations in (("get", QUESTIONS), ("post", COMMANDS))
            for name, operation in operations.items()
        },
        "components": {"schemas": SCHEMAS, "securitySchemes": logins},
        "security": [{}, *({scheme: []} for scheme in logins)],  # on loopback, none is needed
    }
