// Label values are bytes, so the page holds them percent-encoded, always in the same way.
// A filter is a list of [name, value] pairs, in which values of one name are alternatives. Any other
// condition has its operator as a third part, as in ["status", "500", ">="].

import { el } from "../dom.js";
import { key } from "../format.js";

// "Bytes" are strings with a character for each byte, as atob gives them.
const fromBytes = (bytes) => bytes.replace(/[^\w./~-]/g, (byte) =>
  `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, "0")}`);
const toBytes = (value) =>
  value.replace(/%([\da-f]{2})/gi, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
const utf8 = (text) =>
  Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join("");

export const fromText = (text) => fromBytes(utf8(text));

export const fromPercent = (text) => fromBytes(toBytes(utf8(text)));

/** Undefined if the value is not UTF-8. */
export function toText(value) {
  try {
    return decodeURIComponent(value);
  } catch {
    return undefined;
  }
}

/** The pairs of one of a reply's `groups`. */
export const pairsOf = ({ labels, labels_base64: encoded }, names) => names.map((name) =>
  [name, Object.hasOwn(labels, name) ? fromText(labels[name]) : fromBytes(atob(encoded[name]))]);

/** ["where=page:/a", "where=country!=NO", ...] */
export const parameters = (parameter, pairs) =>
  pairs.map(([name, value, operator = ":"]) => `${parameter}=${fromText(name)}${encodeURI(operator)}${value}`);

/** The pairs of a filter that give this label a value. */
export const valuesOf = (where, name) => where.filter(([other, , operator]) => other === name && !operator);

export const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);

/** The filter, with the group's values in place of its own for the same labels. */
export const narrowed = (where, group) =>
  [...where.filter(([name, , operator]) => operator || !group.some(([other]) => other === name)), ...group];

export const showName = (name) => key({ item: name });

export function showValue(value) {
  const item = toText(value);
  return key(item === undefined ? { item_base64: btoa(toBytes(value)) } : { item }, "empty value");
}

/** A box for one value. Its % switch is for what cannot be typed. */
export function valueInput(label) {
  const input = el("input", {
    ariaLabel: label, placeholder: "Empty value", autocomplete: "off", autocapitalize: "off",
    spellcheck: false,
  });
  const encoded = el("input", { type: "checkbox", ariaLabel: `${label} is percent-encoded` });
  const title = "Percent-encoded: %FF stands for that byte";
  return {
    input,
    node: el("span.value", {}, input, el("label.check.note", { title }, encoded, "%")),
    get: () => (encoded.checked ? fromPercent : fromText)(input.value),
    set(value) {
      const text = toText(value);
      encoded.checked = text === undefined || /\p{C}/u.test(text);
      input.value = encoded.checked ? value : text;
    },
  };
}
