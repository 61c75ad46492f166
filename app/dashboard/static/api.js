// The public HTTP API. Paths are relative, so the dashboard also works under a proxy's prefix.

import { html } from "./dom.js";
import { askForKey, storedKey } from "./key.js";

const UNREACHABLE = "The service cannot be reached. Check that it is still running.";

export class Problem extends Error {
  constructor(status, body) {
    super(body?.detail ?? (status ? `The service answered ${status}.` : UNREACHABLE));
    Object.assign(this, { status, code: body?.code, line: body?.line });
  }

  get passing() {
    return [0, 429, 502, 503, 504].includes(this.status);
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
      throw signal?.aborted ? cause : new Problem(0);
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

export async function all(path, query, signal) {
  const items = [];
  let cursor;
  do {
    const page = await get(path, { ...query, cursor }, signal);
    items.push(...page.items);
    cursor = page.next;
  } while (cursor);
  return items;
}

/** A plain link cannot carry the key, so the file is fetched and then handed to the browser. */
export async function download(path, query, name) {
  const href = URL.createObjectURL(await (await call("GET", path, { query })).blob());
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** XMLHttpRequest, because fetch does not report how much has been sent. */
export function upload(path, query, file, onProgress) {
  const attempt = (headers) =>
    new Promise((resolve, reject) => {
      const request = new XMLHttpRequest();
      request.open("POST", address(path, query));
      request.responseType = "json";
      for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
      request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
      request.onloadend = () => {
        const { status, response } = request;
        if (status >= 200 && status < 300) resolve(response);
        else reject(new Problem(status, response));
      };
      request.send(file);
    });
  return withKey(attempt);
}
