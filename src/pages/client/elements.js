// Sends the URLs in elements to arcgate, whether they are set as properties, as attributes, or as markup.

/* global leadsToArcgate, publicUrl */
/* exported redirectElements, wrap */

const URL_ATTRIBUTES = new Set(["src", "href", "xlink:href", "action", "formaction", "poster", "data", "background"]);
/** The properties that hold a URL, by the interface that has them. */
const URL_PROPERTIES = {
  HTMLAnchorElement: ["href"],
  HTMLAreaElement: ["href"],
  HTMLButtonElement: ["formAction"],
  HTMLEmbedElement: ["src"],
  HTMLFormElement: ["action"],
  HTMLFrameElement: ["src"],
  HTMLIFrameElement: ["src", "srcdoc"],
  HTMLImageElement: ["src", "srcset"],
  HTMLInputElement: ["src", "formAction"],
  HTMLLinkElement: ["href"],
  HTMLMediaElement: ["src"],
  HTMLObjectElement: ["data"],
  HTMLScriptElement: ["src"],
  HTMLSourceElement: ["src", "srcset"],
  HTMLTrackElement: ["src"],
  HTMLVideoElement: ["poster"],
};
const CSS_URL = /(url\(\s*)(?:"([^"]*)"|'([^']*)'|([^\s"')]+))/gi;
const START_TAG = String.raw`<[a-z](?:"[^"]*"|'[^']*'|[^"'<>])*>`;
/** A comment, or a tag with the content that follows it as plain text, or any other start tag. */
const MARKUP = new RegExp(String.raw`<!--[^]*?-->|(?=<(script|style|textarea|title)\b)(${START_TAG})([^]*?)(?=</\1|$)|${START_TAG}`, "gi");
const ATTRIBUTE = /([^\s"'<>/=]+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s>]+))/g;
const ENTITIES = { amp: "&", quot: '"', apos: "'", lt: "<", gt: ">", sol: "/", colon: ":" };

/** @param {string} css */
const publicCss = (css) =>
  css.replace(CSS_URL, (whole, start, double, single, bare) => {
    const url = double ?? single ?? bare;
    const mapped = publicUrl(url);
    return mapped === url ? whole : `${start}"${mapped}"`;
  });

/** @template T @param {string} name @param {T} value @returns {T | string} */
const publicAttribute = (name, value) => {
  // A form that is sent by GET replaces its action's query, so a legacy path is left until it is submitted.
  if (URL_ATTRIBUTES.has(name)) return publicUrl(value, !name.endsWith("action"));
  if (typeof value !== "string") return value;
  if (name === "srcset") return value.replace(/[^\s,]\S*[^\s,]/g, (url) => publicUrl(url));
  if (name === "srcdoc") return publicMarkup(value);
  return name === "style" ? publicCss(value) : value;
};

/** Template engines escape even the slashes of a URL. @param {string} text */
const withoutEntities = (text) =>
  text.replace(/&(?:#x([\da-f]{1,5})|#(\d{1,6})|(amp|quot|apos|lt|gt|sol|colon));/gi, (whole, hex, decimal, name) =>
    name ? (ENTITIES[/** @type {keyof ENTITIES} */ (name)] ?? whole) : String.fromCodePoint(hex ? parseInt(hex, 16) : Number(decimal)),
  );

/** @param {string} tag */
const publicTag = (tag) =>
  tag.replace(ATTRIBUTE, (whole, name, double, single, bare) => {
    const value = withoutEntities(double ?? single ?? bare);
    const mapped = publicAttribute(name.toLowerCase(), value);
    return mapped === value ? whole : `${name}="${mapped.replace(/[&"<>]/g, (sign) => `&#${sign.charCodeAt(0)};`)}"`;
  });

/** Changes only the attributes and styles that load something; text stays text. @template T @param {T} html @returns {T | string} */
const publicMarkup = (html) => {
  if (typeof html !== "string" || !/\/\/|&#|&sol;/.test(html)) return html;
  return html.replace(MARKUP, (whole, element, tag, content) => {
    if (whole.startsWith("<!--")) return whole;
    return element ? publicTag(tag) + (element.toLowerCase() === "style" ? publicCss(content) : content) : publicTag(whole);
  });
};

/**
 * Has a method take other arguments, and otherwise be what it was.
 * @param {any} owner @param {string} name @param {(args: any[], self: any) => void} edit
 */
const wrap = (owner, name, edit) => {
  if (typeof owner?.[name] !== "function") return;
  owner[name] = new Proxy(owner[name], {
    apply: (method, self, args) => (edit(args, self), Reflect.apply(method, self, args)),
    construct: (maker, args, newTarget) => (edit(args, null), Reflect.construct(maker, args, newTarget)),
  });
};

/** @param {any} prototype @param {string} name @param {(value: any) => unknown} edit */
const wrapSetter = (prototype, name, edit) => {
  const property = prototype && Object.getOwnPropertyDescriptor(prototype, name);
  if (!property?.set) return;
  wrap(property, "set", (args) => (args[0] = edit(args[0])));
  Object.defineProperty(prototype, name, property);
};

/** Mends an attribute that the browser's own parser has set. @param {?Element | undefined} element @param {string} name */
const mendAttribute = (element, name, mayUseLegacyPath = true) => {
  // A form's fields can hide its methods.
  const { getAttribute, setAttribute } = Element.prototype;
  const value = element && getAttribute.call(element, name);
  const mapped = publicUrl(value, mayUseLegacyPath);
  if (mapped && mapped !== value) setAttribute.call(element, name, mapped);
};

/** @param {Element} form @param {?Element} [submitter] */
const mendForm = (form, submitter) => {
  const isPost = (submitter?.getAttribute("formmethod") ?? Element.prototype.getAttribute.call(form, "method"))?.toLowerCase() === "post";
  mendAttribute(form, "action", isPost);
  mendAttribute(submitter, "formaction", isPost);
};

/** @param {any} view A window. */
const redirectStyles = (view) => {
  const { prototype } = view.CSSStyleDeclaration;
  const css = (/** @type {unknown} */ value) => (typeof value === "string" ? publicCss(value) : value);
  wrapSetter(prototype, "cssText", css);
  wrap(prototype, "setProperty", (args) => args.length > 1 && (args[1] = css(args[1])));
  wrap(view.CSSStyleSheet.prototype, "insertRule", (args) => args.length > 0 && (args[0] = css(args[0])));
  // Chromium has no setters for single properties. It loads a style's images at the next frame, which leaves time.
  new view.MutationObserver((/** @type {MutationRecord[]} */ changes) => {
    for (const { style } of changes.map(({ target }) => /** @type {HTMLElement} */ (target))) {
      const image = style?.backgroundImage;
      if (image?.includes("//") && publicCss(image) !== image) style.backgroundImage = publicCss(image);
    }
  }).observe(view.document, { subtree: true, attributeFilter: ["style"] });
};

/** arcgate may have rewritten its own files, so their hashes cannot hold. Loaders set the two in either order. @param {any} view A window. */
const dropOwnIntegrity = (view) => {
  const dropAfter = (/** @type {any} */ owner, /** @type {string} */ name) => {
    owner[name] = new Proxy(owner[name], {
      apply(set, element, args) {
        Reflect.apply(set, element, args);
        const canHaveHash = element instanceof view.HTMLScriptElement || element instanceof view.HTMLLinkElement;
        if (canHaveHash && element.integrity && leadsToArcgate(element.src ?? element.href)) element.removeAttribute("integrity");
      },
    });
  };
  dropAfter(view.Element.prototype, "setAttribute");
  for (const [{ prototype }, address] of [[view.HTMLScriptElement, "src"], [view.HTMLLinkElement, "href"]]) {
    for (const name of [address, "integrity"]) {
      const property = Object.getOwnPropertyDescriptor(prototype, name);
      if (!property) continue;
      dropAfter(property, "set");
      Object.defineProperty(prototype, name, property);
    }
  }
};

/** @param {any} view A window. */
const redirectElements = (view) => {
  dropOwnIntegrity(view);
  for (const [kind, names] of Object.entries(URL_PROPERTIES)) {
    for (const name of names) wrapSetter(view[kind]?.prototype, name, (value) => publicAttribute(name.toLowerCase(), value));
  }
  const element = view.Element.prototype;
  const attributeAt = (/** @type {number} */ at) => (/** @type {any[]} */ args) => {
    if (args.length > at + 1) args[at + 1] = publicAttribute(String(args[at]).toLowerCase(), args[at + 1]);
  };
  wrap(element, "setAttribute", attributeAt(0));
  wrap(element, "setAttributeNS", attributeAt(1));

  const markupAt = (/** @type {number} */ at) => (/** @type {any[]} */ args) => args.length > at && (args[at] = publicMarkup(args[at]));
  wrapSetter(element, "outerHTML", publicMarkup);
  wrap(element, "insertAdjacentHTML", markupAt(1));
  wrap(view.Range.prototype, "createContextualFragment", markupAt(0));
  for (const prototype of [element, view.ShadowRoot.prototype]) {
    wrapSetter(prototype, "innerHTML", publicMarkup);
    wrap(prototype, "setHTMLUnsafe", markupAt(0));
  }
  wrap(view.DOMParser.prototype, "parseFromString", (args) => args[1] === "text/html" && markupAt(0)(args));
  for (const name of ["write", "writeln"]) {
    wrap(view.Document.prototype, name, (args) => args.every((piece) => typeof piece === "string") && args.splice(0, args.length, publicMarkup(args.join(""))));
  }
  redirectStyles(view);

  for (const type of ["pointerdown", "click"]) {
    const isLink = (/** @type {any} */ node) => node.localName === "a" || node.localName === "area";
    view.addEventListener(type, (/** @type {any} */ event) => mendAttribute(event.composedPath().find(isLink), "href"), true);
  }
  view.addEventListener("submit", (/** @type {any} */ event) => mendForm(event.target, event.submitter), true);
  wrap(view.HTMLFormElement.prototype, "submit", (_, form) => mendForm(form));
};
