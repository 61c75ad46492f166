// Picks the view that the address names, and runs the page's header.

import { fill, html } from "./dom.js";
import { openDrafts, restoreDrafts } from "./drafts.js";
import { askForKey, storedKey } from "./key.js";
import { takeMessage } from "./navigation.js";
import { homeView } from "./views/home.js";
import { jobView } from "./views/job/page.js";
import { jobsView, modelsView } from "./views/lists.js";
import { matrixView } from "./views/matrix/page.js";
import { modelView } from "./views/model/page.js";
import { failure, heading } from "./widgets.js";

// Each section has a list, and a view of one item. A view gives its content, and stops when `signal` aborts.
const SECTIONS = new Map([
  ["matrices", [homeView, matrixView]],
  ["models", [modelsView, modelView]],
  ["jobs", [jobsView, jobView]],
]);
const THEME = "a2bas-theme";

const main = document.querySelector("main");
let showing = null;

async function content(section, name, query, signal) {
  if (!SECTIONS.has(section) || !/^(\w[\w.-]*)?$/.test(name)) return trouble("There is no such page");
  try {
    return await SECTIONS.get(section)[name ? 1 : 0](signal, name, [...new URLSearchParams(query)]);
  } catch (problem) {
    const retry = html(
      "button.primary",
      { onclick: show },
      problem.status === 401 ? "Enter a key" : "Try again",
    );
    return trouble(problem.status === 404 ? "Not found" : "This page could not be loaded", problem, retry);
  }
}

function trouble(title, problem, retry) {
  const home = html("a.button", { href: "#/" }, "Go to the matrices");
  return [heading(title), problem && failure(problem), html("div.row", retry, home)];
}

async function show() {
  const first = !showing;
  showing?.abort();
  const { signal } = (showing = new AbortController());
  const [path, query] = location.hash.split("?");
  const [, part, name = ""] = path.split("/");
  const message = takeMessage();
  openDrafts();
  const section = part || "matrices";
  for (const tab of document.querySelectorAll("[data-section]")) {
    tab.ariaCurrent = tab.dataset.section === section ? "page" : null;
  }
  main.ariaBusy = "true";
  const view = await content(section, name, query, signal);
  if (signal.aborted) return;
  fill(main, view).ariaBusy = null;
  restoreDrafts(main);
  if (message) main.firstChild.after(message);
  document.title = `${main.querySelector("h1").textContent} · a2bas`;
  if (!first) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  main.querySelector("[data-wanted]")?.scrollIntoView({ block: "center" });
}

function setUpTheme() {
  const button = document.getElementById("theme");
  const system = matchMedia("(prefers-color-scheme: dark)");
  const systemTheme = () => (system.matches ? "dark" : "light");
  const current = () => localStorage.getItem(THEME) ?? systemTheme();
  const other = () => (current() === "dark" ? "light" : "dark");
  const apply = () => {
    document.documentElement.dataset.theme = current();
    button.textContent = other() === "dark" ? "Dark theme" : "Light theme";
  };
  button.onclick = () => {
    // Choosing the system's own theme goes back to following it.
    if (other() === systemTheme()) localStorage.removeItem(THEME);
    else localStorage.setItem(THEME, other());
    apply();
  };
  system.onchange = apply;
  apply();
}

setUpTheme();
document.getElementById("skip").onclick = () => main.focus();
document.getElementById("key").hidden = !storedKey();
document.getElementById("key").onclick = async () => (await askForKey(false)) && show();
// A file dropped beside the target would otherwise replace the page.
for (const type of ["dragover", "drop"]) {
  addEventListener(type, (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
}
addEventListener("hashchange", show);
show();
