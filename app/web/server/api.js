// Requests to the server that served this page.

const TOKEN = `sketchd token ${location.pathname}`;
const TIMEOUT_MS = 15_000;
const STRING_OR_NUMBER = /"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]*/g;

/** Emits "unauthorized", "down" and "up". */
export const connection = new EventTarget();

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (secret) => sessionStorage.setItem(TOKEN, secret),
  forget: () => sessionStorage.removeItem(TOKEN),
};

let clockLead = 0; // the milliseconds by which the server's clock is ahead of the browser's

/** Unix seconds by the server's clock, which decides what a window keeps. */
export const serverTime = () => Math.floor((Date.now() + clockLead) / 1000);

export class Problem extends Error {
  constructor(code, detail) {
    super(detail);
    this.code = code;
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

function unreachable(detail) {
  connection.dispatchEvent(new Event("down"));
  return new Problem("unreachable", detail);
}

/** A `body` that is a string goes as it is, and any other as JSON. */
export async function request(method, path, body, extraHeaders = {}) {
  const secret = token.get();
  const headers = { ...extraHeaders };
  // A header holds bytes, not text.
  if (secret) {
    headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(secret))}`;
  }
  const isText = typeof body === "string";
  if (body) headers["Content-Type"] = isText ? "text/plain; charset=utf-8" : "application/json";
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  let response, data;
  try {
    response = await fetch(path, {
      method, headers, signal, body: isText ? body : JSON.stringify(body), cache: "no-store",
    });
    data = response.status === 204 ? null : parseExactly(await response.text());
  } catch {
    const status = response ? ` (HTTP ${response.status})` : "";
    throw unreachable(`The server is not answering${status}.`);
  }
  clockLead = Date.parse(response.headers.get("Date")) - Date.now() || 0;
  connection.dispatchEvent(new Event("up"));
  if (response.ok) return data;
  if (response.status === 401 && secret === token.get()) {
    connection.dispatchEvent(new Event("unauthorized"));
  }
  throw new Problem(data.code, data.detail ?? `The server answered HTTP ${response.status}.`);
}

export const get = (path) => request("GET", path);

let knownKinds;

export async function kinds() {
  knownKinds ??= (await get("v1/kinds")).kinds;
  return knownKinds;
}
