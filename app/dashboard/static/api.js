// The public HTTP API. Paths are relative, so the dashboard also works under a proxy's prefix.

import { html } from "./dom.js";
import { count } from "./format.js";
import { askForKey, storedKey } from "./key.js";

const UNREACHABLE = "The service cannot be reached. Check that it is still running.";
const LONGEST_PAGE = 1000;

export class Problem extends Error {
  constructor(status, body) {
    super(body?.detail ?? (status ? `The service answered ${status}.` : UNREACHABLE));
    Object.assign(this, { status, code: body?.code, line: body?.line });
  }
}

function address(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    [value ?? []].flat().map((one) => [name, one]),
  );
  return pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
}

/** Try with the key we hold, and ask for another for as long as the service wants one. */
async function withKey(attempt) {
  for (;;) {
    const key = storedKey();
    try {
      return await attempt(key ? { Authorization: `Bearer ${key}` } : {});
    } catch (problem) {
      if (problem.status !== 401) throw problem;
      if (storedKey() === key && !(await askForKey(Boolean(key)))) {
        throw new Problem(401, { detail: "This service shows nothing without an API key." });
      }
    }
  }
}

function call(method, path, { query, body, signal } = {}) {
  return withKey(async (headers) => {
    if (body) headers["Content-Type"] = "application/json";
    const options = { method, headers, signal, body: body && JSON.stringify(body) };
    const response = await fetch(address(path, query), options).catch((cause) => {
      throw cause.name === "AbortError" ? cause : new Problem(0);
    });
    if (!response.ok) throw new Problem(response.status, await response.json().catch(() => null));
    return response;
  });
}

const json = (response) => response.json();

export const get = (path, query, signal) => call("GET", path, { query, signal }).then(json);
export const post = (path, body) => call("POST", path, { body }).then(json);
export const put = (path, body) => call("PUT", path, { body }).then(json);
export const remove = (path) => call("DELETE", path).then((response) => response.text());
export const text = (path, query) => call("GET", path, { query }).then((response) => response.text());

/** As `get`, but null where there is no such thing. */
export const find = (...request) =>
  get(...request).catch((problem) => (problem.status === 404 ? null : Promise.reject(problem)));

let knownLimits = null;
export const limits = async () => (knownLimits ??= await get("v1/limits"));

/** The first `most` items of a list, and whether it has `more`. */
export async function first(most, path, query, signal) {
  const items = [];
  let cursor;
  do {
    const limit = Math.min(LONGEST_PAGE, most - items.length);
    const page = await get(path, { ...query, limit, cursor }, signal);
    items.push(...page.items);
    cursor = page.next;
  } while (cursor && items.length < most);
  return { items, more: Boolean(cursor) };
}

export const all = async (...request) => (await first(Infinity, ...request)).items;

export function save(blob, name) {
  const href = URL.createObjectURL(blob);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** A plain link cannot carry the key, so the file is fetched and then handed to the browser. */
export async function download(path, query, name) {
  save(await (await call("GET", path, { query })).blob(), name);
}

/** Returns the answer's `blob` and `header(name)`. It avoids fetch, which cannot report upload progress. */
export async function exchange(method, path, query, file, onProgress) {
  const most = (await limits()).max_upload_bytes;
  // The service would hang up, and a browser then shows no answer.
  if (file.size > most) {
    const detail = `It has ${count(file.size)} bytes; the limit A2BAS_MAX_UPLOAD_BYTES is ${count(most)}.`;
    throw new Problem(413, { detail });
  }
  return withKey(async (headers) => {
    const request = new XMLHttpRequest();
    request.open(method, address(path, query));
    request.responseType = "blob";
    for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
    request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    await new Promise((ended) => {
      request.onloadend = ended;
      request.send(file);
    });
    const { status, response: blob } = request;
    if (status >= 200 && status < 300) return { blob, header: (name) => request.getResponseHeader(name) };
    throw new Problem(status, await json(new Response(blob)).catch(() => null));
  });
}

export const upload = async (...request) => json(new Response((await exchange(...request)).blob));
