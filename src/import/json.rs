//! Reads the PHP proxy's JSON form. Values stay raw slices of the text until they are needed,
//! which is how their lines are known.

use std::fmt;

use serde::de::{Deserializer as _, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{
    Dialect, ImportError,
    decoding::{Text, offset_in},
    proxy_config::{Attribute, Document, Element, report_unknown_part},
    report::Warnings,
};

type Members<'a> = Vec<(String, &'a RawValue)>;

pub(super) fn read(text: &Text, dialect: Dialect, warnings: &mut Warnings) -> Result<Document, ImportError> {
    if dialect != Dialect::Php {
        return Err(ImportError::at(1, "this is JSON, which only the PHP proxy reads. Use --dialect php"));
    }
    // A raw value can only fail on syntax, and those messages quote nothing.
    let file: &RawValue = serde_json::from_str(text.as_str())
        .map_err(|error| ImportError::at(error.line(), format!("not valid JSON: {error}")))?;

    let mut root = Element::new(line_of(file, text), dialect);
    let mut entries = Vec::new();
    for (name, value) in members(file, text)? {
        if name.eq_ignore_ascii_case("proxyConfig") {
            root.line = line_of(value, text);
            for settings in items(value) {
                fill(&mut root, settings, text, warnings)?;
            }
        } else if name.eq_ignore_ascii_case("serverUrls") {
            for entry in server_urls(value, text, warnings)? {
                let mut element = Element::new(line_of(entry, text), dialect);
                fill(&mut element, entry, text, warnings)?;
                entries.push(element);
            }
        } else {
            report_unknown_part(&name, line_of(value, text), warnings);
        }
    }
    Ok(Document { root, entries })
}

/// The entries under `serverUrls`, with or without the `serverUrl` wrapper.
fn server_urls<'a>(list: &'a RawValue, text: &Text, warnings: &mut Warnings) -> Result<Vec<&'a RawValue>, ImportError> {
    let mut entries = Vec::new();
    for item in items(list) {
        let (wrapped, others): (Members, Members) =
            members(item, text)?.into_iter().partition(|(name, _)| name.eq_ignore_ascii_case("serverUrl"));
        if wrapped.is_empty() {
            entries.push(item);
            continue;
        }
        entries.extend(wrapped.into_iter().flat_map(|(_, inner)| items(inner)));
        for (name, value) in others {
            report_unknown_part(&name, line_of(value, text), warnings);
        }
    }
    Ok(entries)
}

fn fill(element: &mut Element, object: &RawValue, text: &Text, warnings: &mut Warnings) -> Result<(), ImportError> {
    for (name, raw) in members(object, text)? {
        let line = line_of(raw, text);
        if raw.get() == "null" {
            continue;
        }
        let is_switch = ["matchAll", "mustMatch"].map(|it| it.eq_ignore_ascii_case(&name));
        if raw.get() == "true" && is_switch.contains(&true) {
            warnings.add(
                line,
                format!(
                    "`{name}` is imported as true, although the PHP proxy misread true without quotes as false. \
                     If false is what you want, write that and import again"
                ),
            );
        }
        let parts: Option<Vec<_>> = items(raw).into_iter().map(scalar).collect();
        let parts = parts.ok_or_else(|| ImportError::at(line, "a \\u escape is incomplete"))?;
        element.add(Attribute { name, value: parts.join(",").into(), line, doubt: text.doubt_about(raw.get()) })?;
    }
    Ok(())
}

/// A string's content; anything else as it is written.
fn scalar(value: &RawValue) -> Option<String> {
    if value.get().starts_with('"') { serde_json::from_str(value.get()).ok() } else { Some(value.get().to_owned()) }
}

/// An array's items; anything else is a list of one.
fn items(value: &RawValue) -> Vec<&RawValue> {
    serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value])
}

/// An object's members. A map would hide a name that is given twice.
fn members<'a>(object: &'a RawValue, text: &Text) -> Result<Members<'a>, ImportError> {
    struct EveryMember;

    impl<'de> Visitor<'de> for EveryMember {
        type Value = Members<'de>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }

    serde_json::Deserializer::from_str(object.get())
        .deserialize_map(EveryMember)
        .map_err(|_| ImportError::at(line_of(object, text), "a JSON object is expected here"))
}

fn line_of(value: &RawValue, text: &Text) -> usize {
    text.line_at(offset_in(text.as_str(), value.get()))
}
