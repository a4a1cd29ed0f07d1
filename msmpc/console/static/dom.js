// Describing elements, and bringing the page in line with a description. Elements that stay are never replaced, so
// focus and typed text survive an update. Text only ever becomes a text node or an attribute's value.

const SVG = "http://www.w3.org/2000/svg";
const rendered = new WeakMap(); // each element's last description

/** Describe an element. `key` tells it from its siblings, and `onclick` and the like take functions. */
export function h(tag, attributes, ...children) {
  const shown = children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");
  return { tag, attributes: attributes ?? {}, children: shown };
}

/** Make the children of an element, or of the one with that id, match these descriptions. */
export function render(parent, ...children) {
  update(typeof parent === "string" ? document.getElementById(parent) : parent, h("", null, children).children);
}

function update(parent, children) {
  const spare = new Map();
  for (const node of parent.childNodes) {
    const kind = node.nodeType === Node.TEXT_NODE ? "" : kindOf(rendered.get(node));
    spare.has(kind) ? spare.get(kind).push(node) : spare.set(kind, [node]);
  }
  const nodes = children.map((child) => spare.get(child.tag ? kindOf(child) : "")?.shift() ?? create(parent, child));
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  nodes.forEach((node, place) => {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    const child = children[place];
    if (child.tag) patch(node, child);
    else if (node.data !== String(child)) node.data = child;
  });
}

function kindOf(description) {
  return description && `${description.tag} ${description.attributes.key ?? ""}`;
}

function create(parent, { tag }) {
  if (!tag) return document.createTextNode("");
  return tag === "svg" || parent.namespaceURI === SVG
    ? document.createElementNS(SVG, tag)
    : document.createElement(tag);
}

function patch(element, description) {
  const before = rendered.get(element)?.attributes ?? {};
  const { attributes } = description;
  for (const name of Object.keys({ ...before, ...attributes })) {
    const value = attributes[name];
    if (value === before[name] || name === "key" || name === "value") continue;
    if (name.startsWith("on")) element[name] = value ?? null;
    else if (value == null || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : value);
  }
  rendered.set(element, description);
  update(element, description.children);
  const { value } = attributes;
  if (value != null && (value !== before.value || element.value !== value)) element.value = value;
}

/** Describe a table. A column is its title, or a title and a class; a row is a key, its cells and a class. */
export function table(caption, columns, rows, kind = "") {
  const heads = columns.map((column) => [column].flat());
  const cell = (content, place) => {
    const [title, style] = heads[place];
    return h(place ? "td" : "th", { scope: !place && "row", class: style, "data-title": title }, content);
  };
  return h(
    "table",
    { key: caption, class: kind },
    h("caption", null, caption),
    h(
      "thead",
      null,
      h(
        "tr",
        null,
        heads.map(([title, style]) => h("th", { scope: "col", class: style }, title)),
      ),
    ),
    h(
      "tbody",
      null,
      rows.map(([key, cells, style]) => h("tr", { key, class: style }, cells.map(cell))),
    ),
  );
}

/** Describe a table of any length in a box of limited height, which the keyboard can scroll. */
export function scrolling(content) {
  const { key } = content.attributes;
  return h("div", { key, class: "scroll", tabindex: 0, role: "group", "aria-label": key }, content);
}

/** Describe a button. One that is `busy` stays in the tab order, so that it does not lose the focus. */
export function button(label, action, { busy = false, ...attributes } = {}) {
  const onclick = busy ? null : action;
  return h("button", { key: label, type: "button", onclick, "aria-disabled": busy && "true", ...attributes }, label);
}
