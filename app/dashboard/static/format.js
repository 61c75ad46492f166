// Numbers, times and names as the dashboard writes them.

const ABSENT = "–";
const FLOAT32_DIGITS = 9;
const NAMES = {
  a2bas: "A²BAS",
  adadelta: "AdaDelta",
  adagrad: "AdaGrad",
  als: "ALS",
  bas: "BAS",
  bas_adam: "BAS-ADAM",
  ease: "EASE",
  hpl: "HPL",
  ials: "iALS",
  plfa: "PLFA",
  sgd: "SGD",
};

const local = (value, options) => (value == null ? ABSENT : value.toLocaleString("en", options));

export const count = (value) => local(value);
export const plural = (amount, one, many = `${one}s`) => `${count(amount)} ${amount === 1 ? one : many}`;
export const compact = (value) => local(value, { notation: "compact", maximumSignificantDigits: 3 });
export const words = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
export const metricName = (name) => (name === "relative" ? "Relative error" : name.toUpperCase());
export const algorithmName = (name) => NAMES[name] ?? words(name);

/** Nearly all is never written as 100%. */
export function percent(share, digits = 2) {
  const needed = share > 0.99 && share < 1 ? Math.ceil(-Math.log10(1 - share)) + 1 : 0;
  return local(share, { style: "percent", maximumSignificantDigits: Math.max(digits, needed) });
}

export function number(value, digits = 4) {
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e9)) return Number(value.toPrecision(digits)).toExponential();
  return local(
    value,
    size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits },
  );
}

/** A `number` with digits enough to show how these values differ. */
export function telling(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const needed = high > low ? Math.ceil(Math.log10(Math.max(-low, high) / (high - low))) + 2 : 0;
  return (value) => number(value, Math.min(Math.max(4, needed), FLOAT32_DIGITS));
}

export const range = (low, high) => [low, high].map(telling([low, high])).join(" to ");

/** An error keeps its trailing zeros, so that a column of them lines up. */
export function error(value) {
  const decimals = value >= 1000 ? 0 : value >= 10 ? 2 : 4;
  if (value && value < 0.01) return value.toExponential(3);
  return local(value, { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

export function duration(seconds) {
  if (seconds == null) return ABSENT;
  if (seconds < 60) return `${seconds.toFixed(seconds < 1 ? 2 : 1)} s`;
  return `${Math.floor(seconds / 60)} min ${Math.floor(seconds % 60)} s`;
}

export const day = (time) =>
  new Date(time).toLocaleDateString("en", { dateStyle: "medium", timeZone: "UTC" });

export function when(time) {
  const minutes = Math.floor((Date.now() - new Date(time)) / 60_000);
  if (minutes < 1) return "just now";
  if (minutes < 60) return `${minutes} min ago`;
  return new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}
