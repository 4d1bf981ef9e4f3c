// Finds the fields of pasted events, to propose views from. What a view takes is the server's to say.

const LONGEST_SAMPLE = 100_000;
const MOST_FIELDS = 200;
const DEEPEST = 16;
const NUMBER = /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i;

export class SampleError extends Error {}

const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** One object, an array of them, or one on each line. */
export function eventsIn(text) {
  if (text.length > LONGEST_SAMPLE) throw new SampleError("A sample has at most 100,000 characters. A few events are enough.");
  const whole = parsed(text);
  const events = whole !== undefined ? [whole].flat() : text.split("\n").flatMap((line, index) => {
    if (!line.trim()) return [];
    const event = parsed(line);
    if (event !== undefined) return [event];
    throw new SampleError(/^\s*[{[]\s*$/.test(line) ? "This is not valid JSON. Look for a missing quote, comma or bracket."
      : `Line ${index + 1} is not valid JSON. An event looks like {"path": "/", "ms": 12}.`);
  });
  if (!events.every(isObject)) throw new SampleError('An event is a JSON object, such as {"path": "/", "ms": 12}.');
  return events;
}

const wordsOf = (name) => name.replace(/([a-z])([A-Z])/g, "$1 $2").toLowerCase().match(/[a-z\d]+/g) ?? [];

/** Gives {name, words, values, isList, isNumeric} for each field that has a value. Values are text. */
export function fieldsOf(events) {
  const fields = new Map();
  function visit(name, value, depth) {
    if (isObject(value)) {
      if (depth === DEEPEST) return;
      for (const [part, inner] of Object.entries(value)) visit(depth ? `${name}.${part}` : part, inner, depth + 1);
      return;
    }
    const values = [value].flat().filter((each) => typeof each !== "object").map(String);
    if (!name || !values.length) return;
    if (!fields.has(name)) fields.set(name, { name, words: wordsOf(name), values: [], isList: false });
    fields.get(name).values.push(...values);
    fields.get(name).isList ||= Array.isArray(value);
  }
  for (const event of events) visit("", event, 0);
  if (fields.size > MOST_FIELDS) throw new SampleError(`A sample has at most ${MOST_FIELDS} fields. Take out some that you do not need.`);
  // Logs often put quotes around their numbers.
  return [...fields.values()].map((field) => ({ ...field, isNumeric: field.values.every((value) => NUMBER.test(value)) }));
}

const MEMBER = /("(?:[^"\\]|\\.)*")(?:(\s*:\s*)("(?:[^"\\]|\\.)*"|[\d.eE+-]+))?/g;

/** Edits the text, since to parse it and write it again would round long integers. */
export function timedNow(text, field) {
  const times = fieldsOf(eventsIn(text)).find(({ name }) => name === field)?.values ?? [];
  return text.replace(MEMBER, (member, name, colon, value) => {
    if (!value || !`.${field}`.endsWith(`.${parsed(name)}`) || !times.includes(`${parsed(value)}`)) return member;
    const digits = value.match(/^"?(\d+)[\d.]*"?$/)?.[1].length;
    const now = digits ? `${Date.now()}`.padEnd(digits, "0").slice(0, Math.max(10, digits))
      : `"${new Date().toISOString()}"`;
    return name + colon + now;
  });
}
