"""Tells an HTML form from keys. The label cannot, since curl calls every body a form."""

import re

_FORM_TYPE = "application/x-www-form-urlencoded"
_OPENING_BYTES = 2**14
_INDEX = rb"(?:(?:\[|%5B)\d*(?:\]|%5D)|\.\d+)?"  # as in items[]=a and items[0]=a
_OPENS_AS_REQUEST = re.compile(rb"(?:items|items_base64|values|weights)%b=" % _INDEX, re.I)
_ONE_LINE_FORM = re.compile(
    rb"[^=?]+=(?!=\Z)"  # a field, unless it is in a URL's query or is base64's padding
    rb"|(?:%7B|%5B)(?:\+|%20)*%2[27]",  # JSON, escaped as if it were a field's name
    re.I,
)


def is_form(text: bytes, media_type: str) -> bool:
    if media_type not in (_FORM_TYPE, ""):
        return False
    if _OPENS_AS_REQUEST.match(text):
        return True
    # A form's line ends are escaped, so a file of keys such as a=1&b=2 is not taken for one.
    is_one_line = media_type == _FORM_TYPE and b"\n" not in text and b"\r" not in text
    return is_one_line and bool(_ONE_LINE_FORM.match(text[:_OPENING_BYTES]))
