//! Reads the XML form. It forgives what the Java proxy, which had no XML parser, let people
//! write: a bare `&` or `<` in a value, and an entry that is never closed.

use quick_xml::{
    Reader,
    errors::SyntaxError,
    escape::unescape,
    events::{BytesStart, Event},
};

use super::{
    Dialect, ImportError,
    decoding::{Text, offset_in},
    proxy_config::{Attribute, Document, Element, report_unknown_part},
    report::Warnings,
};

const BAD_QUOTING: &str = "an attribute is not of the form name=\"value\". Look for a missing or \
     curly quote; a quote inside a value is written &quot;";

pub(super) fn read(text: &Text, dialect: Dialect, warnings: &mut Warnings) -> Result<Document, ImportError> {
    let mut reader = Reader::from_str(text.as_str());
    let leniency = reader.config_mut();
    leniency.allow_dangling_amp = true;
    leniency.allow_unmatched_ends = true;
    leniency.check_end_names = false;

    let mut root = None;
    let mut root_is_open = false;
    let mut entries = Vec::new();
    loop {
        let offset = reader.buffer_position() as usize;
        let line = text.line_at(offset);
        let event = reader.read_event().map_err(|error| ImportError::at(line, cause_of(&error)))?;
        let (tag, has_content) = match event {
            Event::Start(tag) => (tag, true),
            Event::Empty(tag) => (tag, false),
            Event::End(tag) if is_root(tag.local_name().into_inner()) => {
                root_is_open = false;
                continue;
            }
            Event::Text(words) if !words.trim().is_empty() => {
                warnings.add(
                    text.line_at(offset + offset_in(&words, words.trim_start())),
                    "text outside any tag is left out. If it was meant as a setting, mend it and import again",
                );
                continue;
            }
            Event::Eof => break,
            _ => continue,
        };

        let name = tag.local_name().into_inner();
        if root.is_none() && is_root(name) {
            root = Some(element(&tag, offset, text, dialect)?);
            root_is_open = has_content;
        } else if !root_is_open || is_root(name) {
            return Err(ImportError::at(line, "a proxy.config is one ProxyConfig element, and this is something else"));
        } else if name.eq_ignore_ascii_case("serverUrl") {
            entries.push(element(&tag, offset, text, dialect)?);
        } else if name.eq_ignore_ascii_case("serverUrls") {
            element(&tag, offset, text, dialect)?.report_remaining(warnings);
        } else {
            report_unknown_part(name, line, warnings);
            if has_content && reader.read_to_end(tag.name()).is_err() {
                return Err(ImportError::at(line, "this element is never closed"));
            }
        }
    }

    match root {
        None => Err(ImportError::at(1, "the file has no ProxyConfig element. Is it resource-proxy's proxy.config?")),
        Some(root) if root_is_open => {
            Err(ImportError::at(root.line, "ProxyConfig is never closed. Is the file cut short?"))
        }
        Some(root) => Ok(Document { root, entries }),
    }
}

fn is_root(name: &str) -> bool {
    name.eq_ignore_ascii_case("ProxyConfig")
}

/// The parser's own messages may quote the file, and so a secret.
fn cause_of(error: &quick_xml::Error) -> &'static str {
    match error {
        quick_xml::Error::Syntax(SyntaxError::UnclosedComment) => "this comment is never closed",
        quick_xml::Error::Syntax(
            SyntaxError::UnclosedSingleQuotedAttributeValue | SyntaxError::UnclosedDoubleQuotedAttributeValue,
        ) => "the quotes in this tag do not pair up. A quote inside a value is written &quot;",
        _ => "this tag is malformed or never closed",
    }
}

fn element(tag: &BytesStart<'_>, offset: usize, text: &Text, dialect: Dialect) -> Result<Element, ImportError> {
    let content: &str = tag;
    let mut element = Element::new(text.line_at(offset), dialect);
    let mut line = element.line;
    for attribute in tag.attributes().with_checks(false) {
        // The fault usually lies in the attribute before the one that fails.
        let attribute = attribute.map_err(|_| ImportError::at(line, BAD_QUOTING))?;
        let name = attribute.key.into_inner();
        let start = offset_in(content, name);
        let follows_space = content.get(..start).is_some_and(|before| before.ends_with(char::is_whitespace));
        // Otherwise this "name" is the rest of a value with a quote in it.
        if !follows_space || name.contains(['"', '\'', '<', '>']) {
            return Err(ImportError::at(line, BAD_QUOTING));
        }
        line = text.line_at(offset + "<".len() + start);
        if attribute.key.as_namespace_binding().is_some() || name.starts_with("xsi:") {
            continue;
        }
        let (value, doubt) = value_as_read_by(dialect, &attribute.value);
        element.add(Attribute {
            name: name.trim().to_owned(),
            value: value.into(),
            line,
            doubt: doubt.or(text.doubt_about(&attribute.value)),
        })?;
    }
    Ok(element)
}

fn value_as_read_by(dialect: Dialect, written: &str) -> (String, Option<&'static str>) {
    let spaced = written.replace(['\t', '\n'], " ");
    let mut pieces = spaced.split('&');
    let mut value = pieces.next().unwrap_or_default().to_owned();
    let (mut has_entity, mut has_bare_ampersand) = (false, false);
    for piece in pieces {
        let entity = piece
            .split_once(';')
            .and_then(|(name, rest)| Some((unescape(&format!("&{name};")).ok()?.into_owned(), rest)));
        has_entity |= entity.is_some();
        has_bare_ampersand |= entity.is_none();
        let (character, rest) = entity.unwrap_or_else(|| ("&".to_owned(), piece));
        value.extend([character.as_str(), rest]);
    }

    if dialect == Dialect::Java {
        let doubt = "holds an XML entity, which stays undecoded as it did in the Java proxy";
        (written.trim().to_owned(), has_entity.then_some(doubt))
    } else {
        let doubt = "holds both a bare & and an XML entity, which was decoded";
        (value, (has_entity && has_bare_ampersand).then_some(doubt))
    }
}
