// Keeps the part of a page that is marked #live current. The server renders and escapes all that is shown.
const SECONDS = 2;
let shown = document.getElementById("live").innerHTML;

async function redraw() {
  const reply = await fetch(location.href);
  const next = new DOMParser().parseFromString(await reply.text(), "text/html").getElementById("live");
  if (!next || next.innerHTML === shown) return;
  shown = next.innerHTML;
  document.adoptNode(next);
  await Promise.allSettled([...next.querySelectorAll("img")].map((image) => image.decode()));
  const old = document.getElementById("live");
  const picked = new Set([...old.querySelectorAll("input:checked")].map((box) => box.value));
  const focused = old.contains(document.activeElement) && document.activeElement.value;
  for (const box of next.querySelectorAll("input")) box.checked = picked.has(box.value);
  old.replaceWith(next);
  [...next.querySelectorAll("input")].find((box) => box.value === focused)?.focus();
}

async function follow() {
  if (!document.hidden) await redraw().catch(() => {});
  if (document.getElementById("live").dataset.active === "true") setTimeout(follow, SECONDS * 1000);
}

if (document.getElementById("live").dataset.active === "true") setTimeout(follow, SECONDS * 1000);
