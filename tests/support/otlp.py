"""OTLP requests, written as OTLP's JSON and turned into protobuf by protobuf's own parser."""

import base64
import json
import re

from google.protobuf.json_format import ParseDict

from app.readers.otlp import LOGS, SPANS

PROTOBUF, JSON = "application/x-protobuf", "application/json"
SIGNALS = {"logs": LOGS, "traces": SPANS}


def value(given):
    match given:
        case None:
            return {}
        case bool():
            return {"boolValue": given}
        case int():
            return {"intValue": str(given)}
        case float():
            return {"doubleValue": given if given == given else "NaN"}
        case bytes():
            return {"bytesValue": base64.b64encode(given).decode()}
        case list():
            return {"arrayValue": {"values": list(map(value, given))}}
        case dict():
            return {"kvlistValue": {"values": attributes(given)}}
    return {"stringValue": given}


def attributes(given):
    return [{"key": key, "value": value(each)} for key, each in dict(given).items()]


def record(given=(), **own):
    return {"attributes": attributes(given), **own}


def request(signal, records, resource=(), scope=()):
    word, name = ("Logs", "logRecords") if signal == "logs" else ("Spans", "spans")
    scopes = [{"scope": record(scope, name="library"), name: records}]
    return {f"resource{word}": [{"resource": record(resource), f"scope{word}": scopes}]}


def encoded(signal, document, media_type):
    text = json.dumps(document)
    if media_type == JSON:
        return text.encode()

    def as_base64(found):
        return found[1] + base64.b64encode(bytes.fromhex(found[2])).decode()

    document = json.loads(re.sub(r'(Id": ")(\w+)', as_base64, text))
    return ParseDict(document, SIGNALS[signal].message_class("Request")()).SerializeToString()
