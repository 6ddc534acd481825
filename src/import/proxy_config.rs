//! A `proxy.config` as names, values and lines, whether it was XML or JSON.

use secrecy::{ExposeSecret, SecretString};

use super::{Dialect, ImportError, report::Warnings};

pub(super) struct Document {
    pub(super) root: Element,
    pub(super) entries: Vec<Element>,
}

pub(super) struct Attribute {
    pub(super) name: String,
    pub(super) value: SecretString,
    pub(super) line: usize,
    /// Why the value may not be what its author meant.
    pub(super) doubt: Option<&'static str>,
}

impl Attribute {
    pub(super) fn trimmed(&self) -> &str {
        self.value.expose_secret().trim()
    }

    pub(super) fn is_true(&self, dialect: Dialect, warnings: &mut Warnings) -> bool {
        match self.trimmed().to_ascii_lowercase().as_str() {
            "true" => true,
            "1" if dialect == Dialect::Dotnet => true,
            "false" | "0" => false,
            _ => {
                let name = &self.name;
                warnings.add(
                    self.line,
                    format!(
                        "`{name}` is neither true nor false to {dialect} and counts as false. \
                         If true was meant, write that and import again"
                    ),
                );
                false
            }
        }
    }
}

/// Attributes are taken out as they are understood, so that what remains can be reported.
pub(super) struct Element {
    pub(super) line: usize,
    dialect: Dialect,
    attributes: Vec<Attribute>,
    /// The names asked for so far, to recognise one in the wrong letter case.
    known: Vec<&'static str>,
}

impl Element {
    pub(super) fn new(line: usize, dialect: Dialect) -> Self {
        Self { line, dialect, attributes: Vec::new(), known: Vec::new() }
    }

    pub(super) fn add(&mut self, attribute: Attribute) -> Result<(), ImportError> {
        let earlier = self.position(&attribute.name);
        match earlier.map(|at| &self.attributes[at]) {
            None => self.attributes.push(attribute),
            Some(earlier) if earlier.value.expose_secret() == attribute.value.expose_secret() => {}
            Some(_) => {
                let name = attribute.name.escape_debug();
                return Err(ImportError::at(
                    attribute.line,
                    format!("`{name}` is given twice, with different values. Remove one"),
                ));
            }
        }
        Ok(())
    }

    pub(super) fn take(&mut self, name: &'static str) -> Option<Attribute> {
        self.known.push(name);
        self.position(name).map(|at| self.attributes.remove(at))
    }

    /// Templates leave unused attributes empty.
    pub(super) fn take_filled(&mut self, name: &'static str) -> Option<Attribute> {
        self.take(name).filter(|found| !found.trimmed().is_empty())
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.attributes.iter().position(|held| match self.dialect {
            Dialect::Php => held.name.eq_ignore_ascii_case(name),
            Dialect::Dotnet | Dialect::Java => held.name == name,
        })
    }

    pub(super) fn report_remaining(self, warnings: &mut Warnings) {
        let dialect = self.dialect;
        for attribute in self.attributes {
            if attribute.trimmed().is_empty() {
                continue;
            }
            let name = &attribute.name;
            let meant = self.known.iter().find(|it| it.eq_ignore_ascii_case(name));
            let advice = match meant {
                Some(meant) => format!("To use it, spell it `{meant}` and import again"),
                None => advice_for(name).to_owned(),
            };
            let name = name.escape_debug();
            warnings.add(attribute.line, format!("`{name}` is left out, as {dialect} ignored it. {advice}"));
        }
    }
}

fn advice_for(ignored_attribute: &str) -> &'static str {
    match ignored_attribute.to_ascii_lowercase().as_str() {
        "accesstoken" | "token" | "key" => {
            "To send a fixed token or key, give the route a credential of kind \"api_key\""
        }
        "tokenparamname" => "A credential of kind \"api_key\" takes the name as `parameter`",
        "tokenserviceuri" => {
            "If `arcgate check --connect` finds no token service, set it as the credential's `token_url`"
        }
        "dynamictoken" => {
            "Put the account from web.config into a credential of kind \"password\" and name that in the route"
        }
        "domain" | "useapppoolidentity" => {
            "arcgate has no Windows authentication; use an ArcGIS account or an app login"
        }
        "httpbasicauth" => "Put an Authorization header into the route's `headers`",
        _ => "If a modified proxy used it, check that the apps work without it",
    }
}

pub(super) fn report_unknown_part(name: &str, line: usize, warnings: &mut Warnings) {
    let name = name.escape_debug();
    warnings.add(
        line,
        format!(
            "`{name}` is no part of resource-proxy and is left out with all that it holds. \
             If a modified proxy used it, check that the apps work without it"
        ),
    );
}
