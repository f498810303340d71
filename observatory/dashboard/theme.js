// Not a module, so that it runs before the first paint: one white flash costs twenty minutes of night vision.
try {
  document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "dark";
} catch {
  document.documentElement.dataset.theme = "dark";
}
