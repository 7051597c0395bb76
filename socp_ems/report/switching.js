// Colours the map by one picture: the buses and the branches of each style.
(() => {
  const pictures = JSON.parse(document.getElementById("data").textContent);
  const rows = [...document.querySelectorAll("tr[data-title]")];
  const styles = { bus: ["restored", "shed", "dark"], name: ["closed", "opened", "lost"] };

  function show(number) {
    for (const [key, own] of Object.entries(styles)) {
      const members = own.map((style) => new Set((pictures[number][style] ?? []).map(String)));
      for (const shape of document.querySelectorAll(`#map [data-${key}]`)) {
        own.forEach((style, place) => shape.classList.toggle(style, members[place].has(shape.dataset[key])));
      }
    }
    // A short line would be hidden by its buses.
    const lost = document.querySelector("#map .lost"), ring = document.getElementById("ring");
    ring.toggleAttribute("hidden", !lost);
    if (lost) {
      const box = lost.getBBox();
      ring.setAttribute("cx", box.x + box.width / 2);
      ring.setAttribute("cy", box.y + box.height / 2);
    }
    rows.forEach((row, place) => row.classList.toggle("chosen", place === number));
    if (rows.length) {
      document.getElementById("shown").textContent = rows[number].dataset.title;
      document.getElementById("story").textContent = rows[number].dataset.story;
    }
  }

  rows.forEach((row, number) => ["click", "focus"].forEach((event) => row.addEventListener(event, () => show(number))));
  show(0);
})();
