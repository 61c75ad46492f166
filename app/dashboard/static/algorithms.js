// The algorithms that this service offers, read from its OpenAPI document, so that a new one shows up unaided.

import { get } from "./api.js";
import { algorithmName } from "./format.js";

let known = null;

/** `trainers` and `refiners`, each a list of [name, label] with the default first. */
export async function algorithms() {
  return (known ??= read(await get("openapi.json")));
}

function read({ paths, components }) {
  function members(schema) {
    if (schema.$ref) return members(components.schemas[schema.$ref.split("/").at(-1)]);
    return schema.anyOf ? schema.anyOf.flatMap(members) : (schema.properties?.algorithm ?? []);
  }
  function choices(action) {
    const route = Object.keys(paths).find((path) => path.endsWith(`/${action}`));
    const found = members(paths[route].post.requestBody.content["application/json"].schema);
    return found
      .toSorted((a, b) => ("default" in b) - ("default" in a))
      .map((one) => [one.const, algorithmName(one.const)]);
  }
  return { trainers: choices("train"), refiners: choices("refine") };
}
