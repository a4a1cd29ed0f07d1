// Describing elements, and bringing the page in line with a description. Elements that stay are never replaced, so
// focus and typed text survive an update. Text only ever becomes a text node or an attribute's value.

const SVG = "http://www.w3.org/2000/svg";
const NONE = {};
const RENDERED = Symbol("a node's last description");

/** Describe an element. `key` tells it from its siblings, and `onclick` and the like take functions. */
export function h(tag, attributes, ...children) {
  return { tag, attributes: attributes ?? NONE, children: shown(children, []) };
}

function shown(children, found) {
  for (const child of children) {
    if (Array.isArray(child)) shown(child, found);
    else if (child != null && child !== false && child !== "") found.push(child);
  }
  return found;
}

/** Make the children of an element, or of the one with that id, match these descriptions. */
export function render(parent, ...children) {
  update(typeof parent === "string" ? document.getElementById(parent) : parent, shown(children, []));
}

function update(parent, children) {
  let [node, place] = [parent.firstChild, 0];
  // From one second to the next, nearly every element keeps its place.
  for (; node && place < children.length && isSameKind(node[RENDERED], children[place]); node = node.nextSibling) {
    patch(node, children[place++]);
  }
  if (node || place < children.length) rearrange(parent, node, children.slice(place));
}

/** Make the nodes from `first` on match these descriptions, and keep each that is of a kind that is wanted. */
function rearrange(parent, first, children) {
  const [spare, kept] = [new Map(), first ? first.previousSibling : parent.lastChild];
  for (let node = first; node; node = node.nextSibling) {
    const kind = kindOf(node[RENDERED]);
    spare.has(kind) ? spare.get(kind).push(node) : spare.set(kind, [node]);
  }
  const nodes = children.map((child) => spare.get(kindOf(child))?.shift() ?? create(parent, child));
  for (const node of [...spare.values()].flat()) node.remove();
  let next = kept ? kept.nextSibling : parent.firstChild;
  nodes.forEach((node, place) => {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    patch(node, children[place]);
  });
}

function isSameKind(before, now) {
  return before != null && before.tag === now.tag && before.attributes?.key === now.attributes?.key;
}

function kindOf(description) {
  return description == null ? null : `${description.tag} ${description.attributes?.key}`;
}

function create(parent, { tag }) {
  if (!tag) return document.createTextNode("");
  return tag === "svg" || parent.namespaceURI === SVG
    ? document.createElementNS(SVG, tag)
    : document.createElement(tag);
}

function patch(node, description) {
  const last = node[RENDERED];
  node[RENDERED] = description;
  if (!description.tag) {
    if (description !== last) node.data = description;
    return;
  }
  const [before, { attributes }] = [last?.attributes ?? NONE, description];
  for (const name in before) if (!(name in attributes)) set(node, name, null);
  for (const name in attributes) if (attributes[name] !== before[name]) set(node, name, attributes[name]);
  update(node, description.children);
  const { value } = attributes;
  if (value != null && (value !== before.value || node.value !== value)) node.value = value;
}

function set(element, name, value) {
  if (name === "key" || name === "value") return;
  if (name.startsWith("on")) element[name] = value ?? null;
  else if (value == null || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : value);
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
