// The drawing of the feeder. It is a canvas, which stays quick with thousands of buses.
"use strict";
{
  const feeder = data.feeder;
  const { buses, branches } = feeder;
  const hasPhases = "phases" in feeder; // and then phases.js has run
  const count = buses.index.length;
  const byId = (id) => document.getElementById(id);
  const chosen = (name) => document.querySelector(`[name=${name}]:checked`).value;
  const [canvas, slider, tip] = ["drawing", "slider", "tip"].map(byId);
  const pen = canvas.getContext("2d");

  const [RED, GREY, INK] = ["#e0101e", "#c3cbd3", "#1c2733"];
  const QUANTITIES = {
    voltage: { unit: " pu", digits: 4, stops: ["#8c2d04", "#ec8a1e", "#8fbf9f", "#3b8bd0", "#3f1f8f"] },
    loading: { unit: "%", digits: 1, stops: ["#8fbf9f", "#e3c73a", "#ec8a1e", "#8c2d04"] },
    unbalance: { unit: "%", digits: 2, stops: ["#8fbf9f", "#e3c73a", "#ec8a1e", "#8c2d04"] },
    price: { unit: " per kWh", digits: 3, stops: ["#e3c73a", "#4fb56b", "#23808e", "#440a68"] },
  };
  const TOLERANCE = { voltage: 1e-4, loading: 0.1, unbalance: 0.01 };
  const THICKNESS = [0.7, 0.7, 1.35, 2.2]; // by number of phases

  const equipment = buses.index.map(() => []);
  for (const item of feeder.equipment) equipment[item.bus].push(item);
  const symbols = equipment.map((items) => marks.among(items.map((item) => item.kind)));
  const endsOf = (branch) => branches.ends.slice(2 * branch, 2 * branch + 2);
  const number = (value, digits) =>
    value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  const amount = (name, value) =>
    isNaN(value) ? "-" : number(value, QUANTITIES[name].digits) + QUANTITIES[name].unit;

  let view = { zoom: 1, x: 0, y: 0 };
  let isTurned = false;
  let points = [];
  let bends = []; // three for each branch

  // Loading is that of the worst conductor, and unbalance belongs to the whole bus.
  const isByPhase = (name) => name === "voltage" || name === "price";
  const phaseNow = () => (isByPhase(chosen("quantity")) ? chosen("phase") : "worst");

  function valuesNow(name) {
    if (name === "unbalance") return phases.unbalance(slider.valueAsNumber);
    if (hasPhases && isByPhase(name)) return phases.values(name, phaseNow(), slider.valueAsNumber);
    const width = name === "loading" ? branches.names.length : count;
    return feeder[name].subarray(slider.valueAsNumber * width, (slider.valueAsNumber + 1) * width);
  }

  function colourScale(name) {
    const stops = QUANTITIES[name].stops.map((hex) => hex.match(/\w\w/g).map((part) => parseInt(part, 16)));
    const [low, high] = feeder.scales[name];
    const middle = name === "voltage" && low < 1 && high > 1 ? 1 : (low + high) / 2;
    return (value) => {
      if (isNaN(value)) return GREY;
      const share = 0.5 + (0.5 * (value - middle)) / ((value < middle ? middle - low : high - middle) || 1);
      const place = Math.min(Math.max(share, 0), 0.9999) * (stops.length - 1);
      const [from, to] = stops.slice(Math.floor(place));
      return `rgb(${from.map((part, i) => Math.round(part + (to[i] - part) * (place % 1)))})`;
    };
  }

  // Fills `points` and `bends`, and returns roughly the room that a bus has on screen.
  function placeBuses() {
    const places = feeder.places[chosen("layout")];
    const isDiagram = chosen("layout") === "diagram";
    const leastHeight = hasPhases ? 420 : 290; // of the facts beside it, so that the slider stays in place
    const fitted = fitToCanvas(canvas, [...places.buses, ...places.bends], isDiagram, leastHeight);
    const onScreen = fitted.points.map(([x, y]) => [view.x + view.zoom * x, view.y + view.zoom * y]);
    [points, bends, isTurned] = [onScreen.slice(0, count), onScreen.slice(count), fitted.isTurned];
    byId("turned").hidden = isDiagram || !isTurned;
    const side = Math.min(canvas.clientHeight, Math.sqrt(canvas.clientWidth * canvas.clientHeight));
    return view.zoom * (isDiagram ? fitted.scale : (0.4 * side) / Math.sqrt(count));
  }

  function route(branch) {
    const [from, to] = endsOf(branch).map((bus) => points[bus]);
    return [from, ...bends.slice(3 * branch, 3 * branch + 3), to];
  }

  // What lacks the chosen phase goes beneath the rest, or the other phases' services would speckle a trunk.
  function paint(colour, action) {
    if (!hasPhases || colour !== GREY) return action();
    pen.globalCompositeOperation = "destination-over";
    action();
    pen.globalCompositeOperation = "source-over";
  }

  function stroke(path, colour, width, lineCap = "round") {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round", lineCap });
    pen.beginPath();
    for (const [x, y] of path) pen.lineTo(x, y);
    paint(colour, () => pen.stroke());
  }

  // Leaves a gap in a tie that passes beneath, so that the crossing does not look like a junction.
  function clear(path, width) {
    pen.globalCompositeOperation = "destination-out";
    stroke(path, INK, width, "butt");
    pen.globalCompositeOperation = "source-over";
  }

  function disc([x, y], colour, radius) {
    pen.fillStyle = colour;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    paint(colour, () => pen.fill());
  }

  function draw() {
    const room = placeBuses();
    const radius = Math.min(Math.max(room / 4, 1.3), 8);
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    const name = chosen("quantity");
    const [colour, values] = [colourScale(name), valuesNow(name)];
    const [voltage, loading] = [valuesNow("voltage"), valuesNow("loading")];
    const unbalance = feeder.scales.unbalance && valuesNow("unbalance");
    const onBranches = name === "loading";
    const isOverloaded = (branch) => loading[branch] > branches.most[branch] + TOLERANCE.loading;
    const hasGaps = chosen("layout") === "diagram" && room > 20;
    // One end's worst phase may be high and the other's low, and their mean would look healthy.
    const takesFarEnd = hasPhases && name === "voltage" && phaseNow() === "worst";
    const between = (from, to) => (takesFarEnd ? values[to] : (values[from] + values[to]) / 2);

    // Ties and lower branches first: laterals of one bus share their drop.
    for (let branch = branches.names.length - 1; branch >= 0; branch--) {
      const [from, to] = endsOf(branch);
      const thickness = hasPhases ? THICKNESS[phases.count(from, to)] : 1;
      const width = thickness * Math.max(radius * (onBranches ? 0.7 : 0.45), hasPhases ? 1.4 : 1);
      if (hasGaps) clear(route(branch).slice(2, 4), width + 6);
      if (isOverloaded(branch)) stroke(route(branch), RED, width + 3);
      else stroke(route(branch), colour(onBranches ? values[branch] : between(from, to)), width);
    }
    points.forEach((point, bus) => {
      const excess = Math.max(buses.low[bus] - voltage[bus], voltage[bus] - buses.high[bus]);
      const isUneven = unbalance && unbalance[bus] > phases.mostUnbalance[bus] + TOLERANCE.unbalance;
      // Where buses crowd, discs of one size would hide how thick the branches are.
      const size = hasPhases ? radius * (0.4 + 0.2 * Math.max(phases.count(bus), 1)) : radius;
      if (excess > TOLERANCE.voltage || isUneven) disc(point, RED, 1.3 * size + 1);
      disc(point, onBranches ? "#5f6c7a" : colour(values[bus]), onBranches ? 0.55 * size : size);
    });
    annotate(room, radius, (branch) => (isOverloaded(branch) ? RED : onBranches && colour(values[branch])));
    describeScale(name);
    describeMoment(voltage, loading, unbalance);
    if (hasPhases) byId("phase").disabled = !isByPhase(name);
  }

  // `fillOf` gives a branch's colour, where its loading has one: a transformer's symbol may hide all of it.
  function annotate(room, radius, fillOf) {
    const scaleOf = (kind) => marks.scale(kind, room);
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: INK });
    points.forEach(([x, y], bus) => {
      const label = room > 20 ? String(buses.index[bus]) : "";
      let left = x + 0.6 * radius;
      // Down a column, all that belongs to a bus stays in one row.
      if (isTurned) {
        pen.fillText(label, x + radius + 2, y - 3);
        left = x + radius + 4 + pen.measureText(label).width;
      } else if (room > 24) pen.fillText(label, left, y + radius + 10);
      for (const kind of symbols[bus]) {
        const scale = scaleOf(kind);
        marks.draw(pen, kind, [left + 4 * scale, y - (isTurned ? 2 : radius) - 5 * scale], scale);
        left += 11 * scale;
      }
    });
    for (const branch of branches.transformers) {
      const [[x0, y0], [x1, y1]] = route(branch).slice(2, 4);
      const [middle, angle] = [[(x0 + x1) / 2, (y0 + y1) / 2], Math.atan2(y1 - y0, x1 - x0)];
      marks.draw(pen, "transformer", middle, scaleOf("transformer"), angle, fillOf(branch));
    }
  }

  function describeScale(name) {
    const [low, high] = feeder.scales[name].map((value) => +value.toPrecision(3));
    byId("scale-low").textContent = low;
    byId("scale-high").textContent = high + QUANTITIES[name].unit;
    byId("scale-colours").style.background = `linear-gradient(90deg, ${QUANTITIES[name].stops})`;
  }

  function describeMoment(voltage, loading, unbalance) {
    const frame = slider.valueAsNumber;
    const extreme = (name, values, sign, label) => {
      const at = values.reduce((best, v, i) => (sign * v > sign * values[best] || isNaN(values[best]) ? i : best), 0);
      return isNaN(values[at]) ? "-" : `${amount(name, values[at])}, ${label(at)}`;
    };
    const busName = (bus) => `bus ${buses.index[bus]}`;
    const power = (name) => feeder.powers[`${name}_kw`][frame];
    const kw = (value) => `${number(Math.round(value * 10) / 10 + 0, Math.abs(value) < 100 ? 1 : 0)} kW`;
    const among = hasPhases ? phases.candidates(phaseNow(), frame) : { values: voltage, label: busName };
    const facts = {
      "Lowest voltage": extreme("voltage", among.values, -1, among.label),
      "Highest voltage": extreme("voltage", among.values, 1, among.label),
      ...(unbalance && { "Worst unbalance": extreme("unbalance", unbalance, 1, busName) }),
      "Worst loading": extreme("loading", loading, 1, (branch) => branches.names[branch]),
      Load: kw(power("load")),
      Generation: kw(power("generation")),
      "Storage (+ discharging)": kw(power("storage")),
      "Grid (+ import)": kw(power("import") - power("export")),
    };
    const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
    const rows = Object.entries(facts).flatMap(([label, text]) => [element("dt", label), element("dd", text)]);
    byId("moment").replaceChildren(...rows);
    byId("time").textContent = timeText(feeder.times[frame]);
    byId("time").style.color = feeder.violations[frame] ? RED : "";
  }

  function distanceToSegment([x, y], [x0, y0], [x1, y1]) {
    const [dx, dy] = [x1 - x0, y1 - y0];
    const along = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0), 1);
    return Math.hypot(x - x0 - along * dx, y - y0 - along * dy);
  }

  // The position of the least distance, if that is within reach of the pointer, or else -1.
  function nearest(distances, reach) {
    const least = distances.reduce((a, b) => Math.min(a, b), Infinity);
    return least < reach ? distances.indexOf(least) : -1;
  }

  function textAt(pointer, reach) {
    const bus = nearest(points.map((point) => distanceToSegment(pointer, point, point)), reach);
    if (bus >= 0) {
      const values = ["voltage", "price"].filter((name) => feeder.scales[name]);
      const itemText = (item) =>
        `${marks.glyph(item.kind)} ${item.name}${item.phases ? ` (${item.phases})` : ""}`;
      return [
        `bus ${buses.index[bus]} ${buses.names[bus]}`,
        ...(hasPhases
          ? phases.details(bus, slider.valueAsNumber, amount)
          : values.map((name) => amount(name, valuesNow(name)[bus]))),
        ...equipment[bus].slice(0, 12).map(itemText),
      ].join("\n");
    }
    // The first stretch is left out: it may be a drop that several laterals share.
    const distanceTo = (path) => Math.min(...[1, 2, 3].map((i) => distanceToSegment(pointer, path[i], path[i + 1])));
    const branch = nearest(branches.names.map((_, i) => distanceTo(route(i))), reach);
    return branch < 0 ? "" : `${branches.names[branch]}\n${amount("loading", valuesNow("loading")[branch])}`;
  }

  function show(next) {
    view = next;
    draw();
  }

  const reset = followGestures(canvas, tip, show, textAt);
  for (const radio of document.getElementsByName("layout")) radio.onchange = reset;
  for (const radio of document.querySelectorAll("[name=quantity], [name=phase]")) radio.onchange = draw;
  window.addEventListener("resize", draw);

  function goTo(frame) {
    slider.value = frame;
    draw();
  }

  let playing = null;
  byId("play").onclick = () => {
    const advance = () => goTo((slider.valueAsNumber + 1) % feeder.times.length);
    playing = playing ? clearInterval(playing) : setInterval(advance, feeder.times.length > 100 ? 100 : 400);
    byId("play").textContent = playing ? "Pause" : "Play";
  };
  for (const link of document.querySelectorAll("[data-time]")) {
    link.onclick = () => goTo(lastAtMost(feeder.times, +link.dataset.time));
  }

  const track = Object.assign(byId("marks"), { width: 1000, height: 1 }).getContext("2d");
  track.fillStyle = RED;
  feeder.violations.forEach((broken, frame) => {
    if (broken) track.fillRect((996 * frame) / (feeder.times.length - 1 || 1), 0, 4, 1);
  });
  slider.max = feeder.times.length - 1;
  slider.oninput = draw;
  goTo(feeder.firstFrame);
  draw(); // the texts of the first drawing have taken their room
}
