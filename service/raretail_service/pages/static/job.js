// Keeps a job's page current. The server renders and escapes all that is shown.
const panel = document.getElementById("job");
const trouble = document.getElementById("trouble");
const api = `${panel.dataset.root}/v1/jobs/${panel.dataset.id}`;
const actions = {
  cancel: ["POST", "/cancel"],
  extend: ["POST", "/extend"],
  resume: ["POST", "/resume"],
  share: ["PATCH", "", { shared: true }],
  unshare: ["PATCH", "", { shared: false }],
};
let events = null;
let refreshing = Promise.resolve();
let isStale = false;

function report(message) {
  trouble.hidden = !message;
  trouble.textContent = message;
}

async function redraw() {
  isStale = false;
  const reply = await fetch(`${panel.dataset.root}/jobs/${panel.dataset.id}?part=true`);
  if (!reply.ok) return report((await reply.json()).detail);
  const next = document.createElement("div");
  next.innerHTML = await reply.text();
  // The old figure stays until the new one can replace it.
  await Promise.allSettled([...next.querySelectorAll("img")].slice(0, 1).map((image) => image.decode()));
  panel.replaceChildren(...next.childNodes);
  follow();
}

// However fast events come, one redraw runs and at most one waits.
function refresh() {
  if (isStale) return;
  isStale = true;
  refreshing = refreshing.then(redraw).catch(() => report("The server cannot be reached."));
}

function follow() {
  if (events || document.getElementById("state").dataset.active !== "true") return;
  const stop = () => {
    events.close();
    events = null;
  };
  events = new EventSource(`${api}/events`);
  events.onopen = () => report("");
  events.onmessage = ({ data }) => {
    if (!["queued", "running"].includes(JSON.parse(data).status)) stop();
    refresh();
  };
  events.onerror = () => {
    stop();
    report("The connection was lost. Trying again…");
    setTimeout(follow, 3000);
  };
}

panel.addEventListener("click", async ({ target }) => {
  if (!target.dataset.action) return;
  const [method, path, body] = actions[target.dataset.action];
  target.disabled = true;
  try {
    const reply = await fetch(api + path, { method, body: body && JSON.stringify(body) });
    report(reply.ok ? "" : (await reply.json()).detail);
  } finally {
    refresh();
  }
});

follow();
