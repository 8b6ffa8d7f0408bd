// Chooses the page by the address. Each is an ordinary link, so history and the keyboard work by themselves.

import { activity, changes } from "./activity.js";
import { folders } from "./folders.js";
import { api, make, messageOf, quiet } from "./kit.js";
import { links } from "./links.js";
import { people } from "./people.js";
import { routes } from "./routes.js";
import { mySecrets } from "./secrets.js";

/** @type {{path: string, title: string, about: string, build: (me: import("./kit.js").Me) => Node[] | Promise<Node[]>, forAll?: boolean}[]} */
const PAGES = [
  { path: "/dash/", title: "Activity", about: "What sandboxes reach, and what they are refused.", build: activity },
  { path: "/dash/me/secrets", title: "My secrets", about: "Sandboxes that run for you use these, and never see them.", build: mySecrets, forAll: true },
  { path: "/dash/folders", title: "Folders", about: "A folder has its own rules and secrets, and those of every folder above it.", build: folders, forAll: true },
  { path: "/dash/links", title: "Links", about: "Chat links and webhooks. The address is the only credential.", build: links, forAll: true },
  { path: "/dash/routes", title: "Routes", about: "Where requests go, and who may send them.", build: routes },
  { path: "/dash/people", title: "People", about: "Who can sign in, and what each is granted.", build: people },
  { path: "/dash/changes", title: "Changes", about: "Each change, and who made it.", build: changes },
];

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

async function show() {
  const me = /** @type {import("./kit.js").Me} */ (await api("GET", "/auth/me"));
  const offered = PAGES.filter((page) => page.forAll || me.groups.includes("**"));
  const current = offered.find((page) => page.path === location.pathname) ?? offered[0];
  for (const page of offered) {
    const link = make("a", { href: page.path }, page.title);
    if (page === current) link.setAttribute("aria-current", "page");
    byId("pages").append(link);
  }
  byId("who").textContent = me.name || me.sub;
  document.title = `${current.title} · crackbox`;
  byId("page").replaceChildren(make("div", {}, make("h1", {}, current.title), quiet(current.about)));
  byId("page").append(...(await current.build(me)));
}

show().catch((error) => byId("page").append(make("p", { className: "error" }, messageOf(error))));
