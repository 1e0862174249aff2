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

/** @param {string} id */
export const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * The page listens for these as a whole, since a refresh keeps old nodes and drops the new ones.
 * @param {string} action
 * @param {string} text
 * @param {{id: string, name: string}} [subject] What it acts on.
 */
export function actionButton(action, text, subject) {
  const made = element("button", text);
  made.dataset.action = action;
  if (subject) {
    made.dataset.id = subject.id;
    made.ariaLabel = `${text}: ${subject.name}`;
  }
  return made;
}

/** @param {string} state One of the API's names, which the style sheet gives a colour. */
export const pill = (state, text = state.replaceAll("_", " ")) => element(`span.pill.${state}`, text);

/**
 * A box that scrolls, by keyboard too.
 * @param {string} name
 * @param {Child[]} children
 */
export function scroller(name, ...children) {
  return Object.assign(element("div.scroll", ...children), { tabIndex: 0, role: "group", ariaLabel: name });
}

/**
 * On a narrow screen each row is a card, whose cells are labelled by their headings.
 * @param {string} name
 * @param {string[]} headings
 * @param {Child[][]} rows
 */
export function table(name, headings, rows) {
  /** @type {(content: Child, column: number) => HTMLElement} */
  const cell = (content, column) => {
    const made = element("td", content);
    made.dataset.heading = headings[column];
    return made;
  };
  const head = element("thead", element("tr", ...headings.map((heading) => element("th", heading))));
  const body = element("tbody", ...rows.map((row) => element("tr", ...row.map(cell))));
  return scroller(name, element("table", head, body));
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
    // A link that is now the current one, or a button that now has another name, keeps the focus.
    if (old instanceof Element && node instanceof Element) Object.assign(old, { ariaCurrent: node.ariaCurrent, ariaLabel: node.ariaLabel });
    if (!old) parent.append(node);
    else if (!old.cloneNode().isEqualNode(node.cloneNode())) old.replaceWith(node);
    else if (old instanceof Element) show(old, ...node.childNodes);
  }
}
