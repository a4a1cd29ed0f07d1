// The controls that upset the demo's plant. Any other console has none.

import { post, reason } from "./api.js";
import { show } from "./changes.js";
import { button, h, render } from "./dom.js";
import { changed, mayOperate } from "./state.js";

export function paintDemo({ upsets }) {
  const shown = Boolean(upsets) && mayOperate();
  document.getElementById("demo").hidden = !shown;
  const control = (upset) =>
    button(upset.label, () => flip(upset), { "aria-pressed": String(upset.on), title: upset.effect });
  const acting = (upsets ?? []).filter(({ on }) => on).map(({ effect }) => effect);
  render(
    "demo-body",
    shown && [
      h("div", { class: "row" }, upsets.map(control)),
      acting.length > 0 && h("p", { class: "quiet" }, acting.join(" ")),
    ],
  );
}

async function flip(upset) {
  try {
    await post("demo", { name: upset.name, on: !upset.on });
    upset.on = !upset.on;
    changed();
  } catch (error) {
    show("alarm", "Refused", [reason(error)]);
  }
}
