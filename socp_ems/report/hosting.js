// Marks the chosen bus on the map, and the place of the limit that binds it.
(() => {
  const rows = new Map([...document.querySelectorAll("tr[data-bus]")].map((row) => [row.dataset.bus, row]));
  const maps = [...document.querySelectorAll(".map")];

  function middle(box) {
    return [box.x + box.width / 2, box.y + box.height / 2];
  }

  function mark(map, ring, name) {
    const shapes = [...map.querySelectorAll("[data-name], [data-bus]")];
    const shape = shapes.find(({ dataset }) => (dataset.name ?? `bus ${dataset.bus}`).toLowerCase() === name.toLowerCase());
    ring.toggleAttribute("hidden", !shape);
    if (!shape) return;
    const halfway = shape.points && shape.getPointAtLength(shape.getTotalLength() / 2);
    const [x, y] = halfway ? [halfway.x, halfway.y] : middle(shape.getBBox());
    ring.setAttribute("cx", x);
    ring.setAttribute("cy", y);
  }

  let chosen;
  function show(row) {
    chosen?.classList.remove("chosen");
    (chosen = row).classList.add("chosen");
    document.getElementById("shown").textContent = row.dataset.title;
    document.getElementById("story").textContent = row.dataset.story;
    for (const map of maps) {
      mark(map, map.querySelector(".mark.chosen"), `bus ${row.dataset.bus}`);
      mark(map, map.querySelector(".mark.binding"), row.dataset.element.replace(/ (phase \w+|neutral)$/, ""));
    }
  }

  // A finger is wider than a bus, so a tap takes the nearest.
  function nearest(map, event) {
    const buses = [...map.querySelectorAll("[data-bus]")].filter((shape) => rows.has(shape.dataset.bus));
    const distances = buses.map((shape) => {
      const [x, y] = middle(shape.getBoundingClientRect());
      return Math.hypot(x - event.clientX, y - event.clientY);
    });
    return rows.get(buses[distances.indexOf(Math.min(...distances))].dataset.bus);
  }

  rows.forEach((row) => ["click", "focus"].forEach((event) => row.addEventListener(event, () => show(row))));
  maps.forEach((map) => map.addEventListener("click", (event) => show(nearest(map, event))));
  addEventListener("resize", () => show(chosen)); // a map that was hidden had no geometry
  show(rows.values().next().value);
})();
