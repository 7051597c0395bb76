// Fitting the feeder to its canvas, and moving, zooming and pointing on it, by mouse or by touch.
"use strict";

// Sets the canvas's height, and gives the `places` (east, north, east, ...) in its pixels.
function fitToCanvas(canvas, places, isDiagram, leastHeight) {
  const TURN_GAIN = 1.2; // how much larger a drawing must get, to be worth turning
  const isPhone = getComputedStyle(canvas).getPropertyValue("--fills") !== "";
  let axes = [0, 1].map((axis) => places.filter((_, i) => i % 2 === axis));
  const ends = (pick) => axes.map((values) => values.reduce((a, b) => pick(a, b)));
  const span = ends(Math.max).map((most, axis) => most - ends(Math.min)[axis]);

  const edges = (id) => document.getElementById(id).getBoundingClientRect();
  const controls = edges("key").bottom - edges("feeder").top - canvas.clientHeight;
  const free = Math.max(document.documentElement.clientHeight - controls - 4, 200);
  const usual = isDiagram ? Math.min(Math.max(140 + 40 * span[1], leastHeight), 620) : 560;
  canvas.style.height = `${isPhone ? free : usual}px`;
  const size = [canvas.clientWidth, canvas.clientHeight];

  const margin = !isPhone ? 34 : isDiagram ? 30 : 18;
  const scales = (lengths) => lengths.map((length, axis) => (size[axis] - 2 * margin) / (length || 1e-9));
  const fit = (lengths) => Math.min(...scales(lengths));
  // A feeder is long, and a phone is tall.
  const isTurned = isPhone && size[0] < size[1] && fit([span[1], span[0]]) > TURN_GAIN * fit(span);
  if (isTurned) {
    axes = [isDiagram ? axes[1].map((y) => -y) : axes[1], axes[0].map((x) => -x)];
    span.reverse();
  }
  const widest = isPhone ? 240 : 110; // between two buses of a diagram
  const scale = scales(span).map((pixels) => (isDiagram ? Math.min(pixels, widest) : fit(span)));
  const least = ends(Math.min);
  const offset = (axis, i) => (axes[axis][i] - least[axis] - span[axis] / 2) * scale[axis];
  const middle = size[0] / 2 - (isTurned && isDiagram ? 14 : 0); // its labels are all on the right
  const points = axes[0].map((_, i) => [middle + offset(0, i), size[1] / 2 - offset(1, i)]);
  return { points, isTurned, scale: Math.min(...scale) };
}

// `show` takes the new view, and `textAt` gives the tip for a point. Returns the function that resets the view.
function followGestures(canvas, tip, show, textAt) {
  const WHOLE = { zoom: 1, x: 0, y: 0 };
  const fingers = new Map();
  const at = (event) => [event.offsetX, event.offsetY];
  let view = WHOLE;

  function zoomBy(factor, [x, y]) {
    const zoom = Math.max(view.zoom * factor, 1);
    const around = (pointer, origin) => pointer - ((pointer - origin) * zoom) / view.zoom;
    change(zoom > 1 ? { zoom, x: around(x, view.x), y: around(y, view.y) } : WHOLE);
  }

  function change(next) {
    view = { ...view, ...next };
    tip.hidden = true;
    // Until it is zoomed, a finger scrolls the page, which a map that fills the screen would otherwise trap.
    canvas.style.touchAction = view.zoom > 1 ? "none" : "";
    show(view);
  }

  function point(event) {
    const [x, y] = at(event);
    tip.textContent = textAt([x, y], event.pointerType === "touch" ? 22 : 11);
    tip.hidden = !tip.textContent;
    if (tip.hidden) return;
    tip.style.left = 0; // so that its width does not depend on where it was
    const left = Math.max(Math.min(x + 14, canvas.parentNode.clientWidth - tip.offsetWidth), 0);
    Object.assign(tip.style, { left: `${left}px`, top: `${y + 14}px` });
  }

  canvas.onpointerdown = (event) => {
    fingers.set(event.pointerId, at(event));
    point(event);
  };
  canvas.onpointermove = (event) => {
    const [from, to] = [fingers.get(event.pointerId), at(event)];
    if (!from) return point(event);
    const apart = ([x0, y0], [x1, y1]) => Math.hypot(x1 - x0, y1 - y0);
    if (apart(from, to) < 3) return; // a tap is never quite still
    fingers.set(event.pointerId, to);
    const other = [...fingers].find(([id]) => id !== event.pointerId)?.[1];
    if (other) zoomBy(apart(to, other) / (apart(from, other) || 1), other);
    else if (view.zoom > 1 || event.pointerType !== "touch") {
      change({ x: view.x + to[0] - from[0], y: view.y + to[1] - from[1] });
    }
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => fingers.delete(event.pointerId);
  canvas.onpointerleave = (event) => {
    fingers.delete(event.pointerId);
    if (event.pointerType !== "touch") tip.hidden = true; // a finger leaves as it lifts
  };
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoomBy(event.deltaY < 0 ? 1.25 : 0.8, at(event));
  };
  return (canvas.ondblclick = () => change(WHOLE));
}
