// Adds the page's fragment to where the login leads. A browser keeps it through redirects, but never sends it.

const field = /** @type {HTMLInputElement} */ (document.querySelector("[name=return_to]"));
if (location.hash && field.value && !field.value.includes("#")) {
  field.value += location.hash;
  for (const link of document.links) {
    const url = new URL(link.href);
    url.searchParams.set("return_to", field.value);
    link.href = url.href;
  }
}
