//! One `serverUrl` entry, with the meaning it had in its dialect.

use super::{
    Dialect, ImportError,
    address::Address,
    credential::OldCredential,
    proxy_config::{Attribute, Element},
    report::Warnings,
};

const DEFAULT_PERIOD_MINUTES: u32 = 60;

pub(super) struct ServerEntry {
    pub(super) line: usize,
    /// What the apps ask for.
    pub(super) target: Address,
    /// Where that goes: elsewhere under `hostRedirect`.
    pub(super) upstream: Address,
    pub(super) exact: bool,
    pub(super) credential: Option<OldCredential>,
    pub(super) rate_limit: Option<OldRateLimit>,
}

#[derive(PartialEq)]
pub(super) struct OldRateLimit {
    pub(super) requests: u32,
    pub(super) minutes: u32,
}

impl ServerEntry {
    /// None, with a warning, for an entry that names no server.
    pub(super) fn read(
        mut element: Element,
        dialect: Dialect,
        warnings: &mut Warnings,
    ) -> Result<Option<Self>, ImportError> {
        let Some(url) = element.take_filled("url") else {
            warnings.add(
                element.line,
                "this entry has no `url` and is left out, as arcgate never relays to just any server. \
                 Add a route for each one that the apps call",
            );
            return Ok(None);
        };
        let Some(target) = Address::read(&url, warnings) else {
            warnings.add(
                url.line,
                "`url` is not an http or https URL without wildcards, so this entry is left out. \
                 Add a route for each server that it meant",
            );
            return Ok(None);
        };

        let entry = Self {
            line: element.line,
            upstream: upstream(&mut element, &target, dialect, warnings)?,
            target,
            exact: !matches_all(&mut element, &url, dialect, warnings),
            credential: OldCredential::read(&mut element, dialect, warnings)?,
            rate_limit: rate_limit(&mut element, dialect, warnings)?,
        };
        element.report_remaining(warnings);
        Ok(Some(entry))
    }

    /// Moves the credential's addresses to https or, where that would be a guess, drops it.
    pub(super) fn keep_credential_off_plain_http(&mut self, warnings: &mut Warnings) {
        let Some(credential) = &mut self.credential else {
            return;
        };
        let exposed: Vec<_> = [Some(&mut self.upstream), credential.token_url_mut()]
            .into_iter()
            .flatten()
            .filter(|address| address.is_exposed())
            .collect();
        if exposed.is_empty() {
            return;
        }
        let outcome = if exposed.iter().all(|address| address.can_move_to_https()) {
            exposed.into_iter().for_each(|address| address.https = true);
            "so it now goes by https. Confirm with `arcgate check --connect` that the server offers that"
        } else {
            self.credential = None;
            "so it is left out. Write the https address and port (6443 on ArcGIS Server) and import again"
        };
        warnings.add(self.line, format!("this entry's credential would cross the network by plain http, {outcome}"));
    }
}

fn upstream(
    element: &mut Element,
    target: &Address,
    dialect: Dialect,
    warnings: &mut Warnings,
) -> Result<Address, ImportError> {
    let Some(redirect) = element.take_filled("hostRedirect") else {
        return Ok(target.clone());
    };
    let mut upstream = Address::read(&redirect, warnings)
        .ok_or_else(|| ImportError::at(redirect.line, "`hostRedirect` is not an http or https URL"))?;
    // PHP replaced the whole matched prefix; the others replaced the host and kept the path.
    if dialect != Dialect::Php {
        upstream.segments.extend_from_slice(&target.segments);
    }
    Ok(upstream)
}

fn matches_all(element: &mut Element, url: &Attribute, dialect: Dialect, warnings: &mut Warnings) -> bool {
    let stated = element.take_filled("matchAll");
    let stated = stated.map(|it| it.is_true(dialect, warnings));
    if url.trimmed().ends_with("/*") {
        warnings.add(
            url.line,
            format!(
                "`url` ends in /*, which was no wildcard to {dialect}. \
                 It is imported without that: remove the route if the apps do not need it"
            ),
        );
        return stated.unwrap_or(true);
    }
    if stated.is_none() && dialect != Dialect::Java {
        warnings.add(
            element.line,
            format!(
                "without `matchAll`, {dialect} admitted this one URL only. \
                 To admit what lies below it, remove the route's `exact`"
            ),
        );
    }
    stated.unwrap_or(dialect == Dialect::Java)
}

fn rate_limit(
    element: &mut Element,
    dialect: Dialect,
    warnings: &mut Warnings,
) -> Result<Option<OldRateLimit>, ImportError> {
    let period = element.take_filled("rateLimitPeriod");
    let Some(limit) = element.take_filled("rateLimit") else {
        if let Some(period) = period {
            warnings.add(
                period.line,
                "`rateLimitPeriod` is left out, as it does nothing without `rateLimit`. \
                 For a limit, set the route's `rate_limit`",
            );
        }
        return Ok(None);
    };
    let mut warn = |message: &str| {
        let message = format!("`rateLimit` {message}. Set the route's `rate_limit` to change that");
        warnings.add(limit.line, message);
    };

    let requests = match (whole_number(&limit)?, dialect) {
        (..0, _) | (0, Dialect::Php) => return Ok(None),
        (0, _) => {
            warn("is 0, which let one request through, and is imported as 1");
            1
        }
        (requests, _) => requests.unsigned_abs(),
    };
    let minutes = match (period.as_ref().map(whole_number).transpose()?, dialect) {
        (Some(minutes @ 1..), _) => minutes.unsigned_abs(),
        (None, Dialect::Dotnet) => DEFAULT_PERIOD_MINUTES,
        (_, Dialect::Php) => {
            warn("is left out, as the PHP proxy set no limit without a `rateLimitPeriod`");
            return Ok(None);
        }
        _ => {
            warn("has no usable `rateLimitPeriod`, and is imported as a limit per hour");
            DEFAULT_PERIOD_MINUTES
        }
    };
    Ok(Some(OldRateLimit { requests, minutes }))
}

fn whole_number(attribute: &Attribute) -> Result<i32, ImportError> {
    attribute.trimmed().parse().map_err(|_| {
        let name = &attribute.name;
        let cause = format!("`{name}` is not a whole number of up to nine plain digits");
        ImportError::at(attribute.line, cause)
    })
}
