// Sends the calls that scripts make to arcgate: XMLHttpRequest, fetch, sockets, windows and navigations.

/* global findRoute, leadsToArcgate, parseUrl, publicUrl, identityPending, redirectElements, wrap */

/** The call that each XMLHttpRequest was last opened for. @type {WeakMap<XMLHttpRequest, {mustWait: boolean}>} */
const opened = new WeakMap();

/** Whether the URL is a route's address at arcgate, which needs its cookie. @param {unknown} value */
const isOnRoute = (value) => {
  const url = parseUrl(value);
  return Boolean(url && findRoute(url)?.prefix.isAtArcgate);
};

/** A layer looks for its user once, when its description arrives. So that must wait for the IdentityManager. @param {unknown} url */
const mustWaitForIdentity = (url) => /\/rest\/|Server\b/i.test(String(url)) && !/\.(js|html|css)(\?|$)/i.test(String(url));

/** @param {any} view A window. */
const redirectXhr = (view) => {
  const { prototype } = view.XMLHttpRequest;
  wrap(prototype, "open", (args, request) => {
    if (args.length < 2) return;
    args[1] = publicUrl(args[1]);
    const isAsync = args.length < 3 || Boolean(args[2]);
    opened.set(request, { mustWait: isAsync && mustWaitForIdentity(args[1]) });
    if (request.readyState <= 1 && parseUrl(args[1])?.origin !== location.origin && isOnRoute(args[1])) request.withCredentials = true;
  });
  wrap(prototype, "abort", (_, request) => opened.delete(request));
  prototype.send = new Proxy(prototype.send, {
    apply(send, request, args) {
      const call = opened.get(request);
      if (!identityPending || !call?.mustWait) return Reflect.apply(send, request, args);
      identityPending.then(() => opened.get(request) === call && Reflect.apply(send, request, args));
    },
  });
};

/** The same request at another address. A body is read whole, because a stream needs HTTP/2. @param {Request} request @param {string} url */
const moved = async (request, url) => {
  const body = request.method === "GET" || request.method === "HEAD" ? undefined : await request.arrayBuffer();
  return new Request(url, overlaid(request, { body }));
};

/** Options may be any object, such as a Request, whose getters work only on itself. @param {any} options @param {any} changes */
const overlaid = (options, changes) => new Proxy({}, { get: (_, name) => (Object.hasOwn(changes, name) ? changes[name] : options?.[name]) });

/** @param {any} view A window. */
const redirectFetch = (view) => {
  const send = view.fetch.bind(view);
  const redirect = (/** @type {any[]} */ args) => {
    const [input, options] = args;
    // One from another window is no instance of this window's class.
    const request = Object.prototype.toString.call(input) === "[object Request]" ? /** @type {Request} */ (input) : null;
    const asked = request?.url ?? input;
    const url = publicUrl(asked);
    const waiting = mustWaitForIdentity(url) ? identityPending : null;
    // The app takes a route for ArcGIS, to which it may send no cookies on purpose.
    const withCookie = url !== asked || isOnRoute(url) ? { credentials: "include" } : null;
    const withoutHash = (options?.integrity || request?.integrity) && leadsToArcgate(url) ? { integrity: "" } : null;
    const target = request && url !== asked ? moved(request, String(url)) : (request ?? url);
    const sendTo = (/** @type {unknown} */ ready) => send(ready, withCookie || withoutHash ? overlaid(options, { ...withCookie, ...withoutHash }) : options);
    return waiting || target instanceof Promise ? Promise.all([target, waiting]).then(([ready]) => sendTo(ready)) : sendTo(target);
  };
  view.fetch = new Proxy(view.fetch, {
    apply(_, __, args) {
      try {
        return args.length > 0 ? redirect(args) : send();
      } catch (error) {
        return Promise.reject(error);
      }
    },
  });
};

/** @param {any} view A window. */
const redirectCalls = (view) => {
  const firstArgument = (/** @type {any[]} */ args) => args.length > 0 && (args[0] = publicUrl(args[0]));
  redirectXhr(view);
  redirectFetch(view);
  for (const name of ["WebSocket", "EventSource", "Audio", "open"]) wrap(view, name, firstArgument);
  wrap(view.Navigator.prototype, "sendBeacon", firstArgument);
  redirectElements(view);

  // An empty frame gets no client.js of its own. It has loaded by the time that its page can write into it.
  const redirectEmptyFrame = (/** @type {any} */ { target }) => target.contentDocument?.URL === "about:blank" && redirectCalls(target.contentWindow);
  view.document.addEventListener("load", redirectEmptyFrame, true);

  // `location` cannot be wrapped, but some browsers ask before they go.
  view.navigation?.addEventListener("navigate", (/** @type {any} */ event) => {
    const url = publicUrl(event.destination.url);
    if (url === event.destination.url || !event.cancelable || event.formData) return;
    event.preventDefault();
    view.location.assign(url);
  });
};

redirectCalls(window);

// Print previews open an empty window and write into it.
window.open = new Proxy(window.open, {
  apply(open, self, args) {
    const view = Reflect.apply(open, self, args);
    try {
      if (!args[0] || args[0] === "about:blank") redirectCalls(view);
    } catch {
      // The window was blocked, or its name is that of one on another origin.
    }
    return view;
  },
});
