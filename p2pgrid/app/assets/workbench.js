// A click on the map of the grid chooses the agent that is there.
window.addEventListener("message", (event) => {
  const frame = document.getElementById("case-map");
  if (frame && event.source === frame.contentWindow) {
    window.dash_clientside.set_props("agent-choice", { value: String(event.data.agent) });
  }
});
