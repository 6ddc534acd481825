// Gives the IdentityManager of Esri's SDK the person's name, and a token that is worth nothing.

/* global findRoute, parseUrl, warnOnce, firstSession, checkSession, signIn, currentUser */
/* exported identityPending */

const page = /** @type {any} */ (window);
/** The SDK renews a token with a timer, which overflows beyond 24 days. */
const TOKEN_LIFETIME_MS = 20 * 24 * 3600 * 1000;
const LOAD_TIMEOUT_MS = 5000;
/** The name of someone who is not signed in, where an app insists on a login to a public route. */
const GUEST = "guest";

/** @type {WeakSet<IdentityManager>} */
const adopted = new WeakSet();
/** Set while an SDK is loading its IdentityManager. @type {?Promise<unknown>} */
let identityPending = null;

/** How arcgate stands to a resource that the SDK wants a credential for; null if the SDK is on its own. @param {unknown} resource */
const standingOf = (resource) => {
  const url = typeof resource === "string" ? parseUrl(resource) : null;
  if (!url) return null;
  const route = findRoute(url)?.route;
  if (route) return route.addsToken && (route.path !== null || ARCGATE.legacyPaths.length > 0) ? { isRouted: true, needsNoSignIn: route.needsNoSignIn } : null;
  const withoutScheme = (/** @type {string} */ address) => address.toLowerCase().replace(/^\w+:\/\/([^/]+\.maps\.(?=arcgis\.com))?/, (_, org) => (org ? "www." : ""));
  const isPortal = ARCGATE.unroutedPortal && `${withoutScheme(url.origin + url.pathname)}/`.startsWith(`${withoutScheme(ARCGATE.unroutedPortal)}/sharing/`);
  return isPortal ? { isRouted: false, needsNoSignIn: false } : null;
};

/** The address that the SDK files a resource's credential under, as the app spells it. @param {string} resource */
const serverOf = (resource) => {
  const address = (/^https?:/i.test(resource) ? resource : String(parseUrl(resource))).replace(/\/?([?#].*)?$/, "");
  const root = /^(.*?)\/rest\/services(\/|$)/i.exec(address)?.[1];
  // The SDK takes whatever has no services directory in its address for a portal.
  const portal = /^(.*?)\/sharing(\/|$)/i.exec(address)?.[1] ?? (/Server(\/\d+)?$/i.test(address) ? address : undefined);
  const server = root ?? portal;
  return server === undefined ? null : { address, server, isPortal: root === undefined };
};

/** Has a manager find the person's credential for whatever it is asked about on a route. @param {IdentityManager} manager */
const adopt = (manager) => {
  if (adopted.has(manager)) return;
  adopted.add(manager);
  const { findCredential, getCredential } = manager;

  /** @param {string} resource @param {string | undefined} userId */
  const provide = (resource, userId) => {
    const standing = userId && standingOf(resource);
    const found = standing && !findCredential.call(manager, resource) && serverOf(resource);
    if (!standing || !found) return;
    const { address, server, isPortal } = found;
    if (!findCredential.call(manager, resource, userId)) {
      const tokenServiceUrl = server + (isPortal ? "/sharing/rest/generateToken" : "/tokens/generateToken");
      const scope = isPortal ? "portal" : "server";
      manager.initialize({
        serverInfos: [{ server, tokenServiceUrl, hasPortal: isPortal, hasServer: !isPortal }],
        credentials: [{ userId, server, scope, token: ARCGATE.token, expires: Date.now() + TOKEN_LIFETIME_MS, ssl: false, resources: [] }],
      });
    }
    const credential = findCredential.call(manager, resource, userId);
    credential?.resources.push(address);
    // The real portal would reject the placeholder, so it is asked as by a stranger.
    if (credential && !standing.isRouted) credential.token = undefined;
  };

  manager.findCredential = (resource, userId) => {
    provide(resource, currentUser());
    return findCredential.call(manager, resource, userId);
  };
  manager.getCredential = (resource, options) => {
    const standing = standingOf(resource);
    const mayPrompt = options?.prompt !== false;
    if (standing && mayPrompt && !standing.needsNoSignIn && !currentUser()) {
      location.assign(`${ARCGATE.base}/_auth/login?return_to=${encodeURIComponent(location.href)}`);
      return getCredential.call(manager, resource, { ...options, prompt: false });
    }
    provide(resource, currentUser() ?? (mayPrompt ? GUEST : undefined));
    if (!standing || !options?.error) return getCredential.call(manager, resource, options);
    if (!standing.isRouted) warnOnce("portal", 'the portal refuses a call that has no token. Add path = "/portal" under [portal].');
    // Signing in anew would not help. Given a token and no 498, the SDK says that access is denied.
    return getCredential.call(manager, resource, { ...options, token: ARCGATE.token, error: undefined });
  };

  // Some apps read the list of credentials, and never ask. A manager that is still being made has none yet.
  const provideAll = () => {
    for (const { path, isPortal } of ARCGATE.routes) {
      if (path !== null) provide(ARCGATE.base + path + (isPortal ? "/sharing/rest" : "/rest/services"), currentUser());
    }
  };
  queueMicrotask(provideAll);
  window.addEventListener("arcgate:signed-in", provideAll);
};

// A bundled SDK has no global name. But every release begins to make its manager by setting this field.
Object.defineProperty(Object.prototype, "serverInfos", {
  configurable: true,
  set(value) {
    Object.defineProperty(this, "serverInfos", { value, writable: true, enumerable: true, configurable: true });
    if (typeof this.findCredential === "function" && typeof this.getCredential === "function") adopt(this);
  },
});

/** Loads the manager of an SDK that a script tag has brought; its layers look for one, but do not load it. @param {string} source */
const loadManager = (source) => {
  if (page.$arcgis?.import) return page.$arcgis.import("@arcgis/core/identity/IdentityManager.js").then(adopt);
  if (typeof page.require !== "function") return null;
  const config = page.require.rawConfig ?? page.require.s?.contexts?._?.config ?? {};
  const isListed = page.require.packs?.esri ?? config.paths?.esri ?? config.packages?.some?.((/** @type {any} */ pack) => pack.name === "esri");
  if (!isListed && !page.esri?.version && !/\/\/js\.arcgis\.com\/[34]\.\d+\w*\/?(init\.js)?$/.test(source)) return null;
  return new Promise((resolve) => {
    page.require(["esri/kernel"], (/** @type {{version: unknown}} */ kernel) => {
      const module = /^[23]/.test(String(kernel.version)) ? "esri/IdentityManager" : "esri/identity/IdentityManager";
      page.require([module], (/** @type {IdentityManager} */ manager) => resolve(adopt(manager)));
    });
  });
};

// Looking after each script, and not when the page has loaded, gets in before the app's own modules.
const lookForSdk = (/** @type {Event} [event] */ event) => {
  const loading = currentUser() && loadManager(event.target instanceof HTMLScriptElement ? event.target.src : "");
  if (!loading) return;
  document.removeEventListener("load", lookForSdk, true);
  window.removeEventListener("arcgate:signed-in", lookForSdk);
  const timeout = new Promise((resolve) => setTimeout(resolve, LOAD_TIMEOUT_MS));
  identityPending = Promise.race([loading.catch(() => {}), timeout]).then(() => (identityPending = null));
};
document.addEventListener("load", lookForSdk, true);
window.addEventListener("arcgate:signed-in", lookForSdk);
lookForSdk(new Event("load"));

const register = async (/** @type {IdentityManager} */ manager) => {
  adopt(manager);
  await firstSession;
};
page.arcgate = { session: firstSession, register, check: checkSession, signIn };
