// The symbols on the drawing of the feeder, and their key.
"use strict";

const marks = (() => {
  const INK = "#1c2733";
  const TRIANGLE = "M0 -5L5 4H-5Z";
  const ring = (x) => `M${x - 4.5} 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0 -9 0`;
  // Outlines are about 10 wide, around the origin. The glyph stands for one in text.
  const KINDS = {
    meter: { label: "meter", glyph: "■", outline: "M-4 -4H4V4H-4Z", fill: INK },
    transformer: { label: "transformer", outline: ring(-2.8) + ring(2.8), fill: "white" },
    solar: { label: "PV", glyph: "▲", outline: TRIANGLE, fill: "#ffd92e" },
    generation: { label: "generation", glyph: "▲", outline: TRIANGLE, fill: INK },
    storage: { label: "storage", glyph: "▮", outline: "M-2 -4.5H2V4.5H-2Z", fill: INK },
    load: { label: "flexible load", glyph: "◆", outline: "M0 -4.5L4.5 0L0 4.5L-4.5 0Z", fill: INK },
  };

  function draw(pen, kind, [x, y], scale, angle = 0, fill = "") {
    const outline = new Path2D(KINDS[kind].outline);
    pen.save();
    pen.translate(x, y);
    pen.rotate(angle);
    pen.scale(scale, scale);
    Object.assign(pen, { fillStyle: fill || KINDS[kind].fill, strokeStyle: INK, lineWidth: 1.1, lineJoin: "round" });
    pen.fill(outline);
    pen.stroke(outline);
    pen.restore();
  }

  // Those of `kinds` that have a symbol, each once and in the order of the key.
  const among = (kinds) => Object.keys(KINDS).filter((kind) => kinds.includes(kind));

  function keyEntry(kind) {
    const { label, outline, fill } = KINDS[kind];
    const entry = document.createElement("span");
    entry.innerHTML = `<svg viewBox="-8 -6 16 12"><path d="${outline}" fill="${fill}" stroke="${INK}"/></svg>${label}`;
    return entry;
  }

  const { equipment, branches } = data.feeder;
  const present = [...equipment.map((item) => item.kind), ...branches.transformers.map(() => "transformer")];
  const isMany = Object.fromEntries(
    Object.keys(KINDS).map((kind) => [kind, present.filter((own) => own === kind).length >= 40]),
  );
  // Many of a kind shrink with the `room` that a bus has, so as not to hide the colours.
  const scale = (kind, room) => (isMany[kind] ? Math.min(Math.max(room / 22, 0.45), 1) : 1);

  document.getElementById("key").prepend(...among(present).map(keyEntry));
  return { draw, among, scale, glyph: (kind) => KINDS[kind]?.glyph ?? "" };
})();
