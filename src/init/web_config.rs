//! Reads what an IIS `web.config` does.

use quick_xml::{
    Reader,
    events::{BytesStart, Event},
};

use crate::config::decode_text;

pub(super) enum Effect {
    /// A pattern for what is not served. Empty for all.
    Hides(String),
    /// Only some people may come in.
    Restricts,
    NeedsSignIn,
    StartPage(String),
    /// The page that answers where no file is found.
    Fallback(String),
    /// Anything else, by its place in the file. It has no values, which may be secrets.
    Other(String),
}

/// These concern a server's code or speed, or do what arcgate does anyway.
const HARMLESS: [&str; 12] = [
    "caching",
    "compilation",
    "configsections",
    "customerrors",
    "httpcompression",
    "httpruntime",
    "runtime",
    "system.codedom",
    "system.diagnostics",
    "urlcompression",
    "validation",
    "pages",
];
const GROUPS: [&str; 9] = [
    "configuration",
    "httpprotocol",
    "requestfiltering",
    "rewrite",
    "rules",
    "security",
    "system.web",
    "system.webserver",
    "customheaders",
];

#[derive(Default)]
struct Element {
    name: String,
    attributes: Vec<(String, String)>,
    children: Vec<Element>,
}

impl Element {
    fn new(tag: &BytesStart) -> Self {
        let attributes = tag.html_attributes().flatten().map(|attribute| {
            let value = quick_xml::escape::unescape(&attribute.value).unwrap_or(attribute.value.clone());
            (attribute.key.into_inner().to_owned(), value.trim().to_owned())
        });
        Self { name: tag.local_name().into_inner().to_owned(), attributes: attributes.collect(), children: Vec::new() }
    }

    fn get(&self, name: &str) -> &str {
        self.attributes.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    fn says(&self, name: &str, value: &str) -> bool {
        self.get(name).eq_ignore_ascii_case(value)
    }

    fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name.eq_ignore_ascii_case(name))
    }
}

fn parse(text: &str) -> Result<Element, String> {
    const MAX_DEPTH: usize = 64;
    let (mut reader, mut open) = (Reader::from_str(text.trim_start_matches('\u{feff}')), vec![Element::default()]);
    reader.config_mut().allow_dangling_amp = true;
    reader.config_mut().expand_empty_elements = true;
    loop {
        match reader.read_event().map_err(|_| "it is not well-formed XML")? {
            Event::Start(_) if open.len() > MAX_DEPTH => return Err("its elements lie too deep".into()),
            Event::Start(tag) => open.push(Element::new(&tag)),
            Event::End(_) => {
                let closed = open.pop();
                open.last_mut().ok_or("it is not well-formed XML")?.children.extend(closed);
            }
            Event::Eof => return open.pop().filter(|_| open.is_empty()).ok_or("an element is never closed".into()),
            _ => {}
        }
    }
}

/// Each effect comes with the path of the `<location>` that it stands in.
pub(super) fn effects(file: &[u8]) -> Result<Vec<(String, Effect)>, String> {
    let mut effects = Vec::new();
    parse(&decode_text(file).text)?.children.iter().for_each(|child| collect(child, "", &mut effects));
    Ok(effects)
}

fn collect(element: &Element, location: &str, effects: &mut Vec<(String, Effect)>) {
    let name = element.name.to_ascii_lowercase();
    if !element.get("configSource").is_empty() && name != "authorization" {
        effects.push((location.into(), Effect::Other(format!("<{}>, which stands in another file", element.name))));
    } else if name == "location" || GROUPS.contains(&&*name) {
        let inner = element.get("path").replace('\\', "/");
        let inner = inner.trim_start_matches('~').trim_matches('/');
        let location = if inner.is_empty() || inner == "." { location } else { inner };
        element.children.iter().for_each(|child| collect(child, location, effects));
    } else if !HARMLESS.contains(&&*name) {
        effects.extend(effects_of(element, &name).into_iter().map(|effect| (location.into(), effect)));
    }
}

fn effects_of(element: &Element, name: &str) -> Vec<Effect> {
    let other = || Effect::Other(format!("<{}>", element.name));
    let hide_each = |key: &str, pattern: fn(String) -> Vec<String>| {
        let (allowed, denied): (Vec<_>, Vec<_>) = element.all("add").partition(|add| add.says("allowed", "true"));
        // Signs such as `..` and `//` guard against tricks with paths, which arcgate refuses anyway.
        let values = denied.iter().map(|add| add.get(key)).filter(|value| value.contains(char::is_alphanumeric));
        let hidden = values.flat_map(|value| pattern(globset::escape(&value.replace('\\', "/")))).map(Effect::Hides);
        let opens = !allowed.is_empty() || element.has("remove") || element.says("allowUnlisted", "false");
        hidden.chain(opens.then(|| Effect::Other(format!("what <{}> allows; see `show`", element.name)))).collect()
    };
    let is_emptied = element.has("clear") && element.children.len() == 1;
    let denies_anonymous = |inner: &Element| inner.says("users", "?") || inner.says("enabled", "false");
    match name {
        "clear" | "remove" => Vec::new(),
        "hiddensegments" => hide_each("segment", |segment| vec![format!("**/{}", segment.trim_matches('/'))]),
        "denyurlsequences" => hide_each("sequence", |text| {
            let at_start = text.strip_prefix('/').map(|rest| format!("{rest}*"));
            at_start.into_iter().chain([format!("*{text}*")]).collect()
        }),
        "fileextensions" => hide_each("fileExtension", |extension| vec![format!("*{extension}")]),
        "staticcontent" | "handlers" if is_emptied => vec![Effect::Hides(String::new())],
        "staticcontent" if !element.has("clear") => Vec::new(),
        "authentication" if element.all("anonymousAuthentication").any(denies_anonymous) => vec![Effect::NeedsSignIn],
        "defaultdocument" => {
            let names = element.all("files").flat_map(|files| files.all("add"));
            names.map(|add| Effect::StartPage(add.get("value").into())).collect()
        }
        "directorybrowse" if !element.says("enabled", "true") => Vec::new(),
        "authorization" if is_open_to_all(element) && element.get("configSource").is_empty() => {
            Vec::from_iter(element.children.iter().any(denies_anonymous).then_some(Effect::NeedsSignIn))
        }
        "authorization" => vec![Effect::Restricts],
        "ipsecurity" if element.says("allowUnlisted", "false") => vec![Effect::Restricts],
        "handlers" if element.says("accessPolicy", "none") => vec![Effect::Hides(String::new())],
        "handlers" | "httphandlers" => {
            let refuses = |add: &&Element| {
                ["ForbiddenHandler", "NotFoundHandler"].iter().any(|kind| add.get("type").contains(kind))
            };
            let paths =
                element.all("add").filter(refuses).map(|add| globset::escape(add.get("path")).replace("[*]", "*"));
            paths.map(|path| Effect::Hides(format!("**/{path}"))).chain([other()]).collect()
        }
        "httperrors" => {
            let serves_page =
                |error: &&Element| error.says("statusCode", "404") && error.says("responseMode", "ExecuteURL");
            vec![
                element
                    .all("error")
                    .find(serves_page)
                    .map_or_else(other, |error| Effect::Fallback(error.get("path").into())),
            ]
        }
        "rule" => vec![
            fallback_of(element)
                .unwrap_or_else(|| Effect::Other(format!("the rewrite rule \"{}\"", element.get("name")))),
        ],
        "add" => vec![Effect::Other(format!("the header {}, which can go in reply_headers", element.get("name")))],
        _ => vec![other()],
    }
}

/// Whether it shuts out nobody who has signed in.
fn is_open_to_all(authorization: &Element) -> bool {
    let is_for = |rule: &Element, users| rule.says("users", users) && rule.get("roles").is_empty();
    let denies = |rule: &&Element| rule.name.eq_ignore_ascii_case("deny") || rule.says("accessType", "deny");
    let drops_default = authorization.has("clear") || authorization.has("remove");
    authorization.children.iter().filter(denies).all(|rule| is_for(rule, "?"))
        && (!drops_default || authorization.all("add").any(|rule| is_for(rule, "*")))
}

fn fallback_of(rule: &Element) -> Option<Effect> {
    let mut conditions = rule.all("conditions").flat_map(|conditions| conditions.all("add"));
    let lacks_file = conditions.any(|add| add.says("matchType", "IsFile") && add.says("negate", "true"));
    let action =
        rule.all("action").find(|action| action.says("type", "Rewrite") && !action.get("url").contains('{'))?;
    lacks_file.then(|| Effect::Fallback(action.get("url").into()))
}
