// Knows who is signed in, and lets a person whose session has ended sign in again without losing the page.

/* global findRoute */
/* exported firstSession, checkSession, signIn, currentUser */

const CHECK_EVERY_MS = 30000;
const plainFetch = window.fetch.bind(window);
const plainOpen = window.open.bind(window);

/** The last session that this page knew of. It stays when that ends, as the same person will be back. */
let session = ARCGATE.session;
/** @type {?HTMLElement} */
let banner = null;
/** @type {?Element} */
let focusedBefore = null;
/** @type {?Window} */
let popup = null;
/** @type {?Promise<?Session>} */
let checking = null;

const currentUser = () => session?.username;
const announce = (/** @type {string} */ state) => window.dispatchEvent(new Event(`arcgate:${state}`));

/** Asks who is signed in. Only a 401 means that nobody is; an outage changes nothing. */
const checkSession = () =>
  (checking ??= plainFetch(`${ARCGATE.base}/_auth/session`, { credentials: "include", cache: "no-store" })
    .then(async (reply) => {
      if (reply.status === 401 && session) showBanner();
      if (!reply.ok) return null;
      const isBack = banner || !session;
      session = /** @type {Session} */ (await reply.json());
      // Such a page has loaded nothing that could be lost, and it may lack the routes.
      if (ARCGATE.hasEnded) location.reload();
      if (isBack) resume();
      return session;
    })
    .catch(() => null)
    .finally(() => (checking = null)));

const signIn = () => {
  const account = encodeURIComponent(`${ARCGATE.base}/_auth/`);
  popup = plainOpen(`${ARCGATE.base}/_auth/login?return_to=${account}`, "arcgate", "width=520,height=720");
};

const goOnAsVisitor = () => plainFetch(`${ARCGATE.base}/_auth/logout`, { method: "POST", credentials: "include" }).then(() => location.reload());

/** @param {string} label @param {() => void} act */
const buttonFor = (label, act) => {
  const button = document.createElement("button");
  button.textContent = label;
  button.style.cssText =
    "margin:4px 12px;padding:6px 16px;border:0;border-radius:8px;background:#63d3c6;color:#11181a;font:inherit;cursor:pointer";
  button.addEventListener("click", act);
  return button;
};

const showBanner = () => {
  if (banner) return;
  const notice = (banner = document.createElement("div"));
  notice.id = "arcgate-signed-out";
  notice.setAttribute("role", "alert");
  notice.style.cssText =
    "position:fixed;top:0;left:0;right:0;z-index:2147483647;padding:12px;text-align:center;" +
    "background:#1c2a30;color:#fff;font:16px/1.5 system-ui,sans-serif";
  const button = buttonFor("Sign in again", signIn);
  notice.append(session ? "Your session has ended. This page stays as it is while you sign in." : "Your session has ended.", button);
  if (ARCGATE.servesVisitors) notice.append(buttonFor("Go on as a visitor", goOnAsVisitor));
  (document.body ?? document.documentElement).append(notice);
  focusedBefore = document.activeElement;
  button.focus();
  announce("signed-out");
};

const resume = () => {
  if (banner?.contains(document.activeElement) && focusedBefore instanceof HTMLElement) focusedBefore.focus();
  banner?.remove();
  popup?.close();
  banner = popup = focusedBefore = null;
  announce("signed-in");
};

/** Loads a script again, and gives the outcome to whoever listens to the first element. @param {HTMLScriptElement} failed */
const reloadScript = (failed) => {
  const script = document.createElement("script");
  for (const { name, value } of failed.attributes) if (!name.startsWith("on")) script.setAttribute(name, value);
  script.nonce = failed.nonce;
  for (const type of ["load", "error"]) script.addEventListener(type, () => failed.dispatchEvent(new Event(type)));
  document.head.append(script);
};

/**
 * Apps load a widget's code when it is first opened, and Dojo never asks twice for a module.
 * So a script that failed because the session had ended waits for the next sign-in.
 * @param {Event} event
 */
const holdScriptError = async (event) => {
  const script = event.target;
  const isAppCode = script instanceof HTMLScriptElement && script.async && script.src.startsWith(`${ARCGATE.base}/`) && !findRoute(new URL(script.src));
  if (!session || !event.isTrusted || !isAppCode) return;
  event.stopImmediatePropagation();
  await checkSession();
  if (banner) window.addEventListener("arcgate:signed-in", () => reloadScript(script), { once: true });
  else script.dispatchEvent(new Event("error"));
};

const firstSession = Promise.resolve(session);

if (ARCGATE.hasSignIn) {
  if (ARCGATE.hasEnded && document.readyState !== "loading") showBanner();
  else if (ARCGATE.hasEnded) document.addEventListener("DOMContentLoaded", showBanner);
  else if (!session) window.addEventListener("load", () => announce("signed-out"));
  // A refused request is the first sign of an ended session; the timer covers browsers that hide statuses.
  new PerformanceObserver((entries) => {
    if (session && !banner && entries.getEntries().some((/** @type {any} */ entry) => entry.responseStatus === 401)) checkSession();
  }).observe({ type: "resource" });
  window.addEventListener("error", holdScriptError, true);
  window.addEventListener("focus", () => (session || popup || banner) && checkSession());
  setInterval(() => session && !document.hidden && checkSession(), CHECK_EVERY_MS);
  setInterval(() => popup && !popup.closed && checkSession(), 1000);
}
