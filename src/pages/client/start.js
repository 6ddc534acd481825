// Asks arcgate for its settings, and runs the other files of this folder with them.
// A service worker may keep this script for good, so it holds nothing of the person or of the routes.

/* exported start */

/** @param {string} base `public_url` @param {(settings: typeof ARCGATE) => void} run */
const start = (base, run) => {
  const script = document.currentScript instanceof HTMLScriptElement ? document.currentScript.src : "";
  const endpoints = /^[^?#]*\/_auth\/(?=client\.js)/.exec(script)?.[0] ?? `${base}/_auth/`;

  // arcgate's own pages never load this script. So a service worker has answered for one with the app's page.
  if (location.href.startsWith(endpoints) && navigator.serviceWorker?.controller) {
    window.stop();
    navigator.serviceWorker.getRegistration().then((worker) => worker?.unregister()).then(() => location.reload());
    return;
  }

  const ask = (/** @type {boolean} */ isAsync) => {
    const request = new XMLHttpRequest();
    const page = endpoints.startsWith(`${location.origin}/`) ? location.pathname : "";
    request.open("POST", `${endpoints}client.json?page=${encodeURIComponent(page)}`, isAsync);
    request.withCredentials = true;
    request.send();
    return request;
  };

  /** Offline, or on an origin that may not call arcgate, the page works as if there were no routes. @param {XMLHttpRequest} [request] */
  const settingsFrom = (request) => {
    try {
      if (request?.status === 200) return JSON.parse(request.responseText);
    } catch {
      // Something before arcgate has answered.
    }
    const nothing = { session: null, hasEnded: false, servesVisitors: false, knowsUpstreams: false, unroutedPortal: null };
    return { base, token: "", hasSignIn: false, routes: [], legacyPaths: [], publicHosts: [], ...nothing };
  };

  let request;
  try {
    // The page's own scripts must not run before their calls can be redirected.
    request = ask(false);
  } catch {
    if (/** @type {any} */ (document).featurePolicy?.allowsFeature("sync-xhr") === false) {
      const later = ask(true);
      return later.addEventListener("loadend", () => run(settingsFrom(later)));
    }
  }
  run(settingsFrom(request));
};
