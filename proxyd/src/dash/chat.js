// The page of a chat link. It imports nothing, since it is served where the dashboard may not be.

const base = location.pathname.replace(/\/?$/, "/");
const [messages, state, compose] = ["messages", "state", "compose"].map((id) => /** @type {HTMLElement} */ (document.getElementById(id)));
const input = /** @type {HTMLInputElement} */ (document.getElementById("content"));
/** The turns that have not ended. @type {Set<string>} */
const waiting = new Set();

/** This tab's secret, which is all that leads to its conversation. */
function ownTopic() {
  const fresh = [...crypto.getRandomValues(new Uint8Array(24))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
  try {
    sessionStorage.chatTopic ??= fresh;
    return String(sessionStorage.chatTopic);
  } catch {
    return fresh;
  }
}

/** @param {string} className @param {string} textContent */
function show(className, textContent) {
  messages.querySelector(".empty")?.remove();
  messages.append(Object.assign(document.createElement("p"), { className, textContent }));
  messages.scrollTop = messages.scrollHeight;
}

const topic = ownTopic();
const events = new EventSource(`${base}stream?topic=${topic}`);
const showState = () => (state.textContent = waiting.size ? "Thinking…" : "Connected");
events.onopen = showState;
events.onerror = () => (state.textContent = events.readyState === EventSource.CLOSED ? "This link is not working now." : "Reconnecting…");
events.onmessage = (/** @type {MessageEvent} */ event) => {
  const { id, role, content } = JSON.parse(event.data);
  if (role === "user") waiting.add(id);
  show(`said ${role}`, content);
  showState();
};
events.addEventListener("round_done", (event) => {
  const { turn_id, error } = JSON.parse(/** @type {MessageEvent} */ (event).data);
  waiting.delete(turn_id);
  if (error) show("error", error);
  showState();
});

compose.onsubmit = async (/** @type {Event} */ event) => {
  event.preventDefault();
  const content = input.value;
  input.value = "";
  const request = { method: "POST", headers: { Accept: "application/json" }, body: JSON.stringify({ content, topic }) };
  const status = await fetch(base, request).then((reply) => reply.status, () => 0);
  if (status === 200) return;
  input.value ||= content;
  // A 502 is told by the stream.
  if (status !== 502) show("error", status === 429 ? "Too many messages. Wait a moment." : "The message was not sent.");
};
