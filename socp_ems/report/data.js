// The page's data, with each packed table as a Float32Array.
"use strict";

function unpack(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

const data = JSON.parse(document.getElementById("data").textContent, (key, value) =>
  typeof value?.float32 === "string" ? unpack(value.float32) : value,
);

// Times are the case's wall clock written as UTC, so the reader's own zone plays no part.
const timeText = (ms) => new Date(ms).toISOString().slice(0, 16).replace("T", " ");

// The position of the last of the rising `values` that is at most `target`, or else 0.
function lastAtMost(values, target) {
  let [low, high] = [0, values.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (values[middle] <= target) low = middle;
    else high = middle - 1;
  }
  return low;
}
