//! `allowedReferers`: each pattern as its dialect read it, in the spelling by which arcgate matches the same pages.

use super::{Dialect, proxy_config::Attribute, report::Warnings};
use crate::policy::referer::RefererPattern;

pub(super) const ANYONE: &str = "*";

pub(super) fn patterns(list: &Attribute, dialect: Dialect, warnings: &mut Warnings) -> Vec<String> {
    let mut warn = |message: &str| warnings.add(list.line, format!("`allowedReferers` {message}"));
    let items = || list.trimmed().split(',');
    let filled = items().map(str::trim).zip(1..).filter(|(item, _)| !item.is_empty());
    let (stars, named): (Vec<_>, Vec<_>) = filled.partition(|(item, _)| *item == ANYONE);
    let admits_anyone = match dialect {
        // It looked for these two before it trimmed the items.
        Dialect::Php => items().any(|item| matches!(item, ANYONE | "")),
        Dialect::Dotnet | Dialect::Java => !stars.is_empty() && named.is_empty(),
    };
    if admits_anyone {
        if !named.is_empty() {
            warn(&format!(
                "has a * or an empty item among other patterns, so {dialect} admitted anyone, and so does arcgate. \
                 To change that, list the apps' pages in `allowed_referers`"
            ));
        }
        return vec![ANYONE.to_owned()];
    }

    if named.is_empty() {
        warn("is empty and admits nobody. List the apps' pages in `allowed_referers`");
    } else if !stars.is_empty() {
        warn(&format!(
            "has * among other patterns, where it was no wildcard to {dialect}, \
             so it is left out and a request needs a Referer. To admit anyone, set `allowed_referers = [\"*\"]`"
        ));
    }
    let mut patterns = Vec::new();
    for (item, number) in named {
        let pattern = respelled(item, dialect);
        if item.contains('?') {
            warn(&format!("pattern {number} has a query, which is left out. Tell pages apart by their path"));
        }
        if let Some(doubt) = doubt(item, &pattern) {
            warn(&format!("pattern {number} {doubt}. Correct it in `allowed_referers`"));
        }
        if !pattern.is_empty() && !patterns.contains(&pattern) {
            patterns.push(pattern);
        }
    }
    patterns
}

/// Leaves out what the dialect ignored, and the query, which arcgate ignores.
fn respelled(written: &str, dialect: Dialect) -> String {
    let mut text = written.split('?').next().unwrap_or_default().to_owned();
    if dialect == Dialect::Php {
        while text.ends_with("**") {
            text.pop();
        }
    } else {
        text.retain(|letter| !letter.is_whitespace());
    }
    // These two parsed the pattern as a URL, and compared only its scheme, host and path.
    if dialect != Dialect::Dotnet {
        let pattern = RefererPattern::split(text.split('#').next().unwrap_or_default());
        let host = pattern.host.rsplit('@').next().unwrap_or_default();
        let port = if pattern.port.bytes().skip(1).all(|byte| byte.is_ascii_digit()) { "" } else { pattern.port };
        // The colon of a mistyped scheme is no port's.
        let port = if pattern.port == ":" { ":" } else { port };
        text = [pattern.scheme, host, port, pattern.path].concat();
    }
    // What is left may be the pattern for any one-label host, which must not turn into the one for anyone.
    if text == ANYONE { "*/*".to_owned() } else { text }
}

/// Why the pattern admits fewer pages than its author will have meant.
fn doubt(written: &str, respelled: &str) -> Option<String> {
    let pattern = RefererPattern::split(respelled);
    let pieces = || written.split('?').next().unwrap_or_default().split_whitespace();
    let joins_words = pieces()
        .zip(pieces().skip(1))
        .any(|(before, after)| !before.ends_with("//") && after.starts_with(char::is_alphanumeric));
    let defect = match joins_words {
        true => Some("it has a space. Separate patterns with commas, and write a space in a path as %20"),
        false => pattern.defect(),
    };
    Some(match defect {
        Some(defect) => format!("admits nobody: {defect}"),
        None if pattern.host == "server.com" => "holds the sample host from Esri's README".into(),
        None if pattern.host == "*" => "admits only hosts without a dot, as each * stands for one label".into(),
        None if !pattern.path.is_empty() && !pattern.path.ends_with('*') => {
            "admits one exact page, as only a final * admits a folder".into()
        }
        None => return None,
    })
}
