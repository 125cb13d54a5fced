// Says which start lies under the pointer on a basin map, and where it ends.
for (const figure of document.querySelectorAll("figure[data-map]")) {
  const map = JSON.parse(figure.dataset.map);
  const picture = figure.querySelector("img");
  const [swatch, words] = figure.querySelector("output").children;
  const invitation = words.textContent;
  const bytes = new DataView(Uint8Array.from(atob(map.cells), (letter) => letter.charCodeAt(0)).buffer);
  const [across, up] = map.axes;

  const cellAt = (x, y) => {
    const [column, row] = [[across, x], [up, y]].map(([axis, at]) => axis.places.filter((edge) => edge <= at).length);
    return { number: column * up.values.length + row, positions: [column, row] };
  };

  const dotAt = (x, y, box) => {
    let nearest = null;
    let least = 14; // pixels
    across.places.forEach((place, number) => {
      const distance = Math.hypot((place - x) * box.width, (up.places[number] - y) * box.height);
      if (distance <= least) [nearest, least] = [{ number, positions: [number, number] }, distance];
    });
    return nearest;
  };

  const point = (event) => {
    const box = picture.getBoundingClientRect();
    const x = (event.clientX - box.left) / box.width;
    const y = (box.bottom - event.clientY) / box.height;
    const inside = x >= across.ends[0] && x <= across.ends[1] && y >= up.ends[0] && y <= up.ends[1];
    const found = inside && (map.grid ? cellAt(x, y) : dotAt(x, y, box));
    if (!found) {
      words.textContent = invitation;
      swatch.hidden = true;
      return;
    }
    const end = map.legend[map.width === 1 ? bytes.getUint8(found.number) : bytes.getUint32(4 * found.number, true)];
    const start = map.axes.flatMap((axis, which) =>
      axis.name === null ? [] : `${axis.name} = ${Number(axis.values[found.positions[which]].toPrecision(6))}`
    );
    words.textContent = `${start.join(", ")} → ${end.text}`;
    swatch.style.background = end.colour;
    swatch.hidden = false;
  };

  picture.addEventListener("mousemove", point);
  picture.addEventListener("pointerdown", point);
}
