// Requests to the server that served this page.

const TOKEN = `sketchd token ${location.pathname}`;
const TIMEOUT_MS = 15_000;
const SLOW_MS = 5000;
const STRING_OR_NUMBER = /"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]*/g;

/** Emits "unauthorized", "down" with the cause as its detail, and "up". */
export const connection = new EventTarget();

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (secret) => sessionStorage.setItem(TOKEN, secret),
  forget: () => sessionStorage.removeItem(TOKEN),
};

let clockLead = 0; // the milliseconds by which the server's clock is ahead of the browser's

/** Unix seconds by the server's clock, which decides what a window keeps. */
export const serverTime = () => Math.floor((Date.now() + clockLead) / 1000);

/** The code "unreachable" means that no reply came from the server itself. */
export class Problem extends Error {
  constructor(code, detail, status) {
    super(detail);
    Object.assign(this, { code, status });
  }
}

const pathsIn = (collection) => (name, rest) =>
  `v1/${collection}/${encodeURIComponent(name)}${rest ? `/${rest}` : ""}`;

export const [sketchPath, streamPath] = ["sketches", "streams"].map(pathsIn);

/** JSON.parse rounds integers past 2^53, so long ones are lifted out as BigInts. */
function parseExactly(text) {
  const lifted = text.replace(STRING_OR_NUMBER, (found) =>
    /^-?\d{16,}$/.test(found) ? `{":integer":"${found}"}` : found);
  // No label has a colon in its name, so none is taken for this mark.
  return JSON.parse(lifted, (_, value) => (value?.[":integer"] ? BigInt(value[":integer"]) : value));
}

/** The content of a reply, or undefined unless it has the form that the server gives its replies. */
function ownContent({ status, ok, headers }, text) {
  if (status === 204) return null;
  if (!headers.get("Content-Type")?.startsWith(ok ? "application/json" : "application/problem+json")) return;
  try {
    const content = parseExactly(text);
    const isProblem = content.type === "about:blank" && content.status === status && typeof content.code === "string";
    return (ok ? typeof content === "object" : isProblem) ? content : undefined;
  } catch {
    return undefined;
  }
}

const SILENT = "The server is not answering.";
let repliesHeard = 0;

const tellDown = (detail) => connection.dispatchEvent(new CustomEvent("down", { detail }));

function unreachable(detail) {
  tellDown(detail);
  return new Problem("unreachable", detail);
}

/** Gives the server's own response and its content. */
async function exchange(path, options, wanted) {
  // One slow question is no outage while others are answered.
  const heard = repliesHeard;
  const slow = setTimeout(() => repliesHeard === heard && tellDown(SILENT), SLOW_MS);
  let response, text;
  try {
    const signal = AbortSignal.any([AbortSignal.timeout(TIMEOUT_MS), wanted ?? []].flat());
    response = await fetch(path, { ...options, signal, cache: "no-store" });
    text = await response.text();
  } catch {
    throw wanted?.aborted ? new Problem("abandoned", "The question was withdrawn.") : unreachable(SILENT);
  } finally {
    clearTimeout(slow);
  }
  const content = ownContent(response, text);
  if (content === undefined) {
    if (response.status === 413) throw new Problem("too_large", "A gateway refused it as too large (HTTP 413).");
    throw unreachable(`The server is not answering: a gateway gave HTTP ${response.status} in its place.`);
  }
  repliesHeard++;
  clockLead = Date.parse(response.headers.get("Date")) - Date.now() || 0;
  connection.dispatchEvent(new Event("up"));
  return [response, content];
}

/** A `body` that is a string goes as it is, and any other as JSON. Writes go through write.js. */
export async function request(method, path, body, extraHeaders = {}, wanted) {
  const secret = token.get();
  const headers = { ...extraHeaders };
  // A header holds bytes, not text.
  if (secret) {
    headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(secret))}`;
  }
  const isText = typeof body === "string";
  if (body) headers["Content-Type"] = isText ? "text/plain; charset=utf-8" : "application/json";
  const [response, data] = await exchange(path, { method, headers, body: isText ? body : JSON.stringify(body) }, wanted);
  if (response.ok) return data;
  if (response.status === 401 && secret === token.get()) {
    connection.dispatchEvent(new Event("unauthorized"));
  }
  throw new Problem(data.code, data.detail, response.status);
}

export const get = (path) => request("GET", path);

let knownKinds;

export async function kinds() {
  knownKinds ??= (await get("v1/kinds")).kinds;
  return knownKinds;
}
