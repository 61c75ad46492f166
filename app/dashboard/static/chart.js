// An SVG chart that is drawn at its real size, and can be read by pointer or with the arrow keys.

import { fill, html, svg } from "./dom.js";

const MARGIN = { top: 12, right: 10, bottom: 24 };
const CHARACTER_WIDTH = 6.8;

export const scale = (low, high, from, to) => (value) =>
  from + ((value - low) / (high - low || 1)) * (to - from);

export function ticks(low, high, about) {
  const rough = (high - low) / about;
  if (!(rough > 0)) return [low];
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough * 0.75);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) =>
    Number(((first + i) * step).toPrecision(12)),
  );
}

export function extent(values, padding) {
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  const room = (high - low || Math.abs(high) || 1) * padding;
  return [low - room, high + room];
}

/** The plotting area, with its grid. Each tick is [value, text]. */
export function frame(width, height, low, high, yTicks, least = 0) {
  const left = 10 + CHARACTER_WIDTH * Math.max(least, ...yTicks.map(([, text]) => text.length));
  const area = { left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom };
  const y = scale(low, high, area.bottom, area.top);
  const grid = yTicks.map(([value, text]) => [
    svg("line.grid", { x1: left, x2: area.right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, text),
  ]);
  const below = (x, text) => svg("text", { x, y: height - 6, "text-anchor": "middle" }, text);
  return { ...area, y, grid, below };
}

/**
 * `draw(width, height)` gives `{shapes, area, stops, caption}`, where a stop is `{x, text}`. With a `y` too, it is a point.
 * The figure's `redraw()` shows new data and keeps the reader's place.
 */
export function chart(label, height, draw) {
  const canvas = svg("svg.chart", { height, role: "img", "aria-label": label, tabindex: 0 });
  let cursor = null;
  const caption = html("figcaption");
  let drawing = { stops: [] };
  let place = null;

  function point(index) {
    const { stops, area } = drawing;
    place = index == null || !stops.length ? null : Math.max(0, Math.min(stops.length - 1, index));
    caption.textContent = place == null ? drawing.caption : stops[place].text;
    cursor?.remove();
    if (place == null) return;
    const { x, y } = stops[place];
    cursor =
      y == null
        ? svg("line.cursor", { x1: x, x2: x, y1: area.top, y2: area.bottom })
        : svg("circle.ring", { cx: x, cy: y, r: 7 });
    canvas.append(cursor);
  }

  function redraw() {
    const { width } = canvas.getBoundingClientRect();
    if (!width) return;
    drawing = draw(width, height);
    fill(canvas, drawing.shapes);
    point(place);
  }

  canvas.onpointermove = canvas.onpointerdown = (event) => {
    const { left, top } = canvas.getBoundingClientRect();
    const [x, y] = [event.clientX - left, event.clientY - top];
    const distances = drawing.stops.map((stop) => Math.hypot(stop.x - x, (stop.y ?? y) - y));
    point(distances.reduce((best, distance, i) => (distance < distances[best] ? i : best), 0));
  };
  // A finger leaves as soon as it is lifted.
  canvas.onpointerleave = ({ pointerType }) => pointerType !== "touch" && point(null);
  canvas.onfocus = () => (caption.ariaLive = "polite");
  canvas.onblur = () => {
    caption.ariaLive = null;
    point(null);
  };
  canvas.onkeydown = (event) => {
    const moves = {
      ArrowLeft: (place ?? Infinity) - 1,
      ArrowRight: (place ?? -1) + 1,
      Home: 0,
      End: Infinity,
    };
    if (!(event.key in moves)) return;
    event.preventDefault();
    point(moves[event.key]);
  };
  const figure = html("figure", canvas, caption);
  new ResizeObserver(() => requestAnimationFrame(redraw)).observe(figure);
  return Object.assign(figure, { redraw });
}
