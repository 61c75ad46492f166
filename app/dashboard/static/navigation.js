// Going to another page, or reloading this one, with a message to show at its top.

let message = null;

export function go(path, note = null) {
  message = note;
  if (location.hash === `#/${path}`) dispatchEvent(new HashChangeEvent("hashchange"));
  else location.hash = `#/${path}`;
}

export function takeMessage() {
  const taken = message;
  message = null;
  return taken;
}
