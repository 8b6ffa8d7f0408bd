// Chooses the page by the address. Each is an ordinary link, so history and the keyboard work by themselves.

import { account } from "./account.js";
import { activity } from "./activity.js";
import { apps } from "./apps.js";
import { changes } from "./changes.js";
import { folders } from "./folders.js";
import { api, isOperator, make, messageOf, quiet } from "./kit.js";
import { links } from "./links.js";
import { people } from "./people.js";
import { routes } from "./routes.js";
import { mySecrets } from "./secrets.js";

/**
 * The first that a visitor may see is their home. An icon is a path in a square of 24.
 * @type {{path: string, title: string, about: string, icon: string, build: (me: import("./kit.js").Me) => Node[] | Promise<Node[]>, forAll?: boolean}[]}
 */
const PAGES = [
  { path: "/dash/", title: "Activity", about: "What sandboxes reach, what they are refused, and what comes in.", icon: "M3 12h4l3-8 4 16 3-8h4", build: activity },
  { path: "/dash/apps", title: "Apps", about: "What you may open with this account.", icon: "M4 4h6v6H4zM14 4h6v6h-6zM4 14h6v6H4zM14 14h6v6h-6z", build: apps, forAll: true },
  { path: "/dash/routes", title: "Routes", about: "Where requests go, and who may send them.", icon: "M3 12h6l5-6h7M9 12l5 6h7M18 3l3 3-3 3M18 15l3 3-3 3", build: routes },
  { path: "/dash/people", title: "People", about: "Who can sign in, and what each is granted.", icon: "M9 4a3.5 3.5 0 1 0 .01 0M2 20c0-8 14-8 14 0M16 4c4 1 4 6 0 7M19 15c2 1 3 3 3 5", build: people },
  { path: "/dash/folders", title: "Folders", about: "A folder has its own rules and secrets, and those of every folder above it.", icon: "M3 5h6l2 3h10v11H3z", build: folders, forAll: true },
  { path: "/dash/links", title: "Links", about: "Chat links and webhooks. The address is the only credential.", icon: "M9 7H7a5 5 0 0 0 0 10h2M15 7h2a5 5 0 0 1 0 10h-2M8 12h8", build: links, forAll: true },
  { path: "/dash/changes", title: "Changes", about: "Each change, and who made it.", icon: "M12 3a9 9 0 1 0 .01 0M12 7v5l3 3", build: changes },
  { path: "/dash/me/secrets", title: "My secrets", about: "Sandboxes that run for you use these, and never see them.", icon: "M7 8a4 4 0 1 0 .01 0M11 12h10v4M17 12v3", build: mySecrets, forAll: true },
  { path: "/dash/me", title: "Account", about: "How you sign in, and where you are signed in.", icon: "M12 3a4 4 0 1 0 .01 0M4 21c0-9 16-9 16 0", build: account, forAll: true },
];

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} outline */
function icon(outline) {
  const [picture, path] = ["svg", "path"].map((name) => document.createElementNS("http://www.w3.org/2000/svg", name));
  picture.setAttribute("viewBox", "0 0 24 24");
  picture.setAttribute("aria-hidden", "true");
  path.setAttribute("d", outline);
  picture.append(path);
  return picture;
}

async function show() {
  const me = /** @type {import("./kit.js").Me} */ (await api("GET", "/auth/me"));
  const offered = PAGES.filter((page) => page.forAll || isOperator(me));
  const current = offered.find((page) => page.path === location.pathname) ?? offered[0];
  for (const page of offered) {
    const link = make("a", { href: page.path }, icon(page.icon), page.title);
    if (page === current) link.setAttribute("aria-current", "page");
    byId("pages").append(link);
  }
  byId("who").textContent = me.name || me.sub;
  document.title = `${current.title} · crackbox`;
  byId("page").replaceChildren(make("div", {}, make("h1", {}, current.title), quiet(current.about)));
  byId("page").append(...(await current.build(me)));
}

show().catch((error) => byId("page").append(make("p", { className: "error" }, messageOf(error))));
