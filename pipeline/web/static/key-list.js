// The trackers, and one page of keys.

import { explain } from "./alerts.js";
import { byId, element, setNotice, setText, syncChips, syncList } from "./dom.js";
import { count, keyName, number } from "./format.js";

const list = byId("keys");
const search = byId("search");

export const linkTo = ({ tracker, id }) => `#${new URLSearchParams({ tracker, id })}`;

export function showTrackers(trackers, chosen, choose) {
  const chips = trackers.map(({ name, keys, alerting }) => ({
    value: name, label: name, count: count(keys), badge: alerting ? `${count(alerting)} alerting` : "",
  }));
  const several = trackers.length > 1;
  syncChips(byId("trackers"), several ? [{ value: "", label: "All", count: "" }, ...chips] : chips, several ? chosen : chips[0]?.value, choose);
}

export function showKeys({ keys, matches, page, page_size: size }, open) {
  syncList(list, keys, linkTo, createRow, ({ firstChild: link }, key) => {
    const [first, ...others] = key.alerts;
    link.setAttribute("aria-current", open !== null && linkTo(key) === linkTo(open));
    link.tabIndex = -1;
    setText(link.querySelector(".value"), key.estimate.map((value) => number(value)).join(" · "));
    setText(link.querySelector(".badge"), first === undefined ? "" : explain(first).title + (others.length ? ` +${others.length}` : ""));
  });
  // The list is one stop for Tab, and the arrow keys move within it.
  const stop = list.querySelector("a:focus") ?? list.querySelector("[aria-current=true]") ?? list.querySelector("a");
  if (stop) stop.tabIndex = 0;

  setNotice(byId("no-keys"), matches ? null : search.value ? "No key matches." : "No keys yet.");
  setText(byId("shown"), matches > size ? `${count(page * size + 1)}–${count(page * size + keys.length)} of ${count(matches)}` : "");
  for (const [id, atEnd] of [["previous", page === 0], ["next", (page + 1) * size >= matches]]) {
    byId(id).hidden = matches <= size;
    byId(id).setAttribute("aria-disabled", atEnd);
  }
}

function createRow(key) {
  const name = element("span", "name clipped theirs", keyName(key.key));
  const title = element("span", "", name, element("span", "badge"));
  const figures = element("span", "muted", element("span", "clipped", key.tracker), element("span", "value clipped"));
  const link = element("a", "", title, figures);
  link.href = linkTo(key);
  name.title = keyName(key.key);
  return element("li", "", link);
}

list.addEventListener("keydown", (event) => {
  const links = [...list.querySelectorAll("a")];
  const at = links.indexOf(document.activeElement);
  const target = { ArrowDown: links[at + 1], ArrowUp: links[at - 1] ?? search, Home: links[0], End: links.at(-1) }[event.key];
  if (!target) return;
  event.preventDefault();
  target.focus();
});

search.addEventListener("keydown", (event) => {
  if (event.key === "ArrowDown") list.querySelector("a")?.focus();
  else if (event.key === "Enter") list.querySelector("a")?.click();
  else return;
  event.preventDefault();
});

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target === search || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  search.focus();
  search.select();
});
