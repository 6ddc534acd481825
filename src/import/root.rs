//! The attributes of `ProxyConfig`, of which only `allowedReferers` has a counterpart.

use super::{
    Dialect,
    proxy_config::Element,
    referers::{self, ANYONE},
    report::Warnings,
};

/// The patterns for `[legacy] allowed_referers`. Every other attribute is reported.
pub(super) fn allowed_referers(mut root: Element, dialect: Dialect, warnings: &mut Warnings) -> Vec<String> {
    report_open_relay(&mut root, dialect, warnings);
    for (name, advice) in [
        ("logFile", "arcgate logs to stderr unless you set `file` under `[log]`"),
        ("logLevel", "Set `level` under `[log]` instead"),
    ] {
        if let Some(found) = root.take_filled(name) {
            warnings.add(found.line, format!("`{name}` is left out. {advice}"));
        }
    }
    let referers = match root.take("allowedReferers") {
        Some(list) => referers::patterns(&list, dialect, warnings),
        None => vec![ANYONE.to_owned()],
    };
    root.report_remaining(warnings);
    referers
}

fn report_open_relay(root: &mut Element, dialect: Dialect, warnings: &mut Warnings) {
    let (line, state) = match root.take("mustMatch") {
        Some(found) if found.is_true(dialect, warnings) => return,
        Some(found) => (found.line, "false"),
        // The PHP proxy refused to run without it.
        None if dialect == Dialect::Php => return,
        None => (root.line, "absent"),
    };
    warnings.add(
        line,
        format!(
            "`mustMatch` is {state}, so {dialect} relayed to any URL. \
             arcgate serves only its routes: add one for each further server that the apps call"
        ),
    );
    if dialect == Dialect::Php {
        warnings.add(
            line,
            "the PHP proxy then also skipped this file's credentials, referers and limits. \
             They apply now: remove those that you do not want",
        );
    }
}
