// Finds the route that a URL lies under, and its address on arcgate.
// arcgate joins the files of this folder into /_auth/client.js, where start.js gives them the constant ARCGATE.

/* exported findRoute, leadsToArcgate, publicUrl, parseUrl, warnOnce */

/** @typedef {{host: string, segments: string[], url: string, route: ?Route, isAtArcgate: boolean, isOnline: boolean}} Prefix */
/** @typedef {{route: Route, prefix: Prefix, rest: string}} Match */

const GATE = new URL(ARCGATE.base);
const WEB_SCHEMES = ["http:", "https:", "ws:", "wss:"];
const ONLINE_PORTAL = /^(www\.|.+\.maps\.)?arcgis\.com$/;

/** @type {Set<string>} */
const warned = new Set();

/** @param {string} subject @param {string} message */
const warnOnce = (subject, message) => {
  if (!warned.has(subject)) console.warn(`arcgate: ${message}`);
  warned.add(subject);
};

/** @param {unknown} value */
const parseUrl = (value) => {
  try {
    const url = new URL(String(value), document.baseURI);
    return WEB_SCHEMES.includes(url.protocol) && !url.username ? url : null;
  } catch {
    return null;
  }
};

/** @param {unknown} value */
const leadsToArcgate = (value) => Boolean(value) && parseUrl(value)?.origin === GATE.origin;

/** A server's name, whatever the scheme. @param {URL} url */
const hostOf = (url) => url.host.replace(/:(80|443)$/, "");

/** @param {string} text */
const decoded = (text) => {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
};

/** @param {URL} url */
const segmentsOf = (url) => url.pathname.split("/").filter(Boolean).map((segment) => decoded(segment).toLowerCase());

/** @param {string} address @param {?Route} route @param {boolean} isAtArcgate @returns {Prefix} */
const prefixOf = (address, route, isAtArcgate) => {
  const url = new URL(address);
  return { host: hostOf(url), segments: segmentsOf(url), url: address, route, isAtArcgate, isOnline: ONLINE_PORTAL.test(url.host) };
};

/** The longest first. Of equals, arcgate's own addresses come first, and then the routes in their order. */
const PREFIXES = [
  ...ARCGATE.routes.flatMap((route) => (route.path === null ? [] : [prefixOf(ARCGATE.base + route.path, route, true)])),
  prefixOf(ARCGATE.base, null, true),
  ...ARCGATE.routes.flatMap((route) => route.upstreams.map((upstream) => prefixOf(upstream, route, false))),
].sort((a, b) => b.segments.length - a.segments.length || Number(b.route?.exact ?? 0) - Number(a.route?.exact ?? 0));

/** @param {URL} url @returns {?Match} */
const findRoute = (url) => {
  const [host, segments] = [hostOf(url), segmentsOf(url)];
  const covering = PREFIXES.filter(
    (prefix) => prefix.segments.every((segment, at) => segment === segments[at]) && !(prefix.route?.exact && segments.length > prefix.segments.length),
  );
  // ArcGIS Online's portal also answers under every organisation's own name.
  const online = ONLINE_PORTAL.test(host) ? covering.filter((prefix) => prefix.isOnline) : [];
  const prefix = covering.find((prefix) => prefix.host === host) ?? online.find((prefix) => prefix.host === "www.arcgis.com") ?? online[0];
  if (!prefix?.route) return null;
  const rest = url.pathname.replace(new RegExp(`^(/+[^/]+){${prefix.segments.length}}`), "");
  return { route: prefix.route, prefix, rest };
};

/** The target of a call to a proxy that is not arcgate, such as the portal's own. @param {URL} url */
const foreignProxyTarget = (url) => {
  const isProxy = /\/proxy(\.ashx|\.jsp|\.php)?$/i.test(url.pathname) && /^\?(https?(:|%3a))?(\/\/|%2f%2f)/i.test(url.search);
  const isOurs = (/** @type {string} */ path) => [path, GATE.pathname.replace(/\/$/, "") + path].some((own) => own.toLowerCase() === url.pathname.toLowerCase());
  if (!isProxy || (url.host === GATE.host && ARCGATE.legacyPaths.some(isOurs))) return null;
  const target = url.search.slice(1);
  return parseUrl(/^(https?:)?\//i.test(target) ? target : decoded(target));
};

/** A web map can name a server that no file of the app does. @param {URL} url */
const warnOfMissingRoute = (url) => {
  const root = /^(.*?)\/rest\/services(\/|$)/i.exec(url.pathname)?.[1];
  const isBasemapHost = ARCGATE.publicHosts.some((host) => (host.startsWith(".") ? url.hostname.endsWith(host) : url.hostname === host));
  if (root === undefined || isBasemapHost || !ARCGATE.knowsUpstreams || url.host === GATE.host) return;
  // One host can hold several servers, so the name needs the root too. Web AppBuilder cuts an address at "sharing".
  const name = (url.host + root).toLowerCase().replace(/[^a-z\d]+/g, "_").replaceAll("sharing", "gis");
  // As in `arcgate init`: any server beside the portal may hold the portal's print service.
  const isBesidePortal = PREFIXES.some((prefix) => prefix.route?.isPortal && !prefix.isAtArcgate && new URL(prefix.url).hostname === url.hostname);
  const prints = isBesidePortal || /\/GPServer\/Export(%20|_)?Web/i.test(url.pathname);
  const route = `[routes.${name}]\npath = "/${name}"\nupstream = "${url.origin}${root}"${prints ? "\nprint = true" : ""}`;
  warnOnce(url.host + root.toLowerCase(), `no route covers ${url.host}${root}, so calls to it get no token. If it takes your portal's tokens, add:\n${route}`);
};

/**
 * The address on arcgate for a URL under a route's upstream. Any other value comes back as it is.
 * @template T
 * @param {T} value
 * @param {boolean} [mayUseLegacyPath] False where the browser would replace the query, which holds the target.
 * @returns {T | string}
 */
const publicUrl = (value, mayUseLegacyPath = true) => {
  // A page that enforces Trusted Types takes no plain text in place of one of those.
  const isTrusted = value instanceof Object && /^\[object Trusted/.test(Object.prototype.toString.call(value));
  const text = isTrusted ? "" : String(value);
  const named = /^\s*(data|blob):/i.test(text) || !/[/\\]{2}|%2f%2f/i.test(text) ? null : parseUrl(text);
  if (!named) return value;
  const relayed = foreignProxyTarget(named);
  const url = relayed && findRoute(relayed) ? relayed : named;
  const match = findRoute(url);
  if (!match) warnOfMissingRoute(relayed ?? url);
  const legacyPath = mayUseLegacyPath ? ARCGATE.legacyPaths[0] : undefined;
  if (!match || (match.route.path ?? legacyPath) === undefined) return value;

  const below = match.rest + url.search + url.hash;
  // arcgate must see that the app asked for https, so that it never sends such a call in the clear.
  const target = url.protocol === "https:" ? match.prefix.url.replace(/^http:/, "https:") : match.prefix.url;
  const address = ARCGATE.base + (match.route.path === null ? `${legacyPath}?${target}${below}` : match.route.path + below);
  const mapped = url.protocol.startsWith("ws") ? address.replace(/^http/, "ws") : address;
  return mapped === named.href ? value : mapped;
};
