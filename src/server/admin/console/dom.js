// Builds and updates elements. A string only ever becomes a text node.

/** @typedef {Node | string | null} Child */

/**
 * @param {string} selector A tag and its classes, such as `p.dim`.
 * @param {Child[]} children
 */
export function element(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const made = document.createElement(tag);
  if (classes.length) made.classList.add(...classes);
  made.append(...children.filter((child) => child !== null));
  return made;
}

/** @param {string} state One of the API's names, which the style sheet gives a colour. */
export const pill = (state, text = state.replaceAll("_", " ")) => element(`span.pill.${state}`, text);

/**
 * @param {string[]} headings
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  const head = element("thead", element("tr", ...headings.map((heading) => element("th", heading))));
  const body = element("tbody", ...rows.map((row) => element("tr", ...row.map((cell) => element("td", cell)))));
  return element("div.scroll", element("table", head, body));
}

/**
 * Gives `parent` these children, and keeps the nodes that already match.
 * So a refresh disturbs no focus, selection or scroll position.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  const wanted = [...element("div", ...children).childNodes];
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  for (const [index, node] of wanted.entries()) {
    const old = present.at(index);
    if (!old) parent.append(node);
    else if (!old.cloneNode().isEqualNode(node.cloneNode())) old.replaceWith(node);
    else if (old instanceof Element) show(old, ...node.childNodes);
  }
}
