//! The one credential that a `serverUrl` entry used, out of those it names.

use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};

use super::{
    Dialect, ImportError,
    address::Address,
    proxy_config::{Attribute, Element},
    report::Warnings,
};
use crate::config::plain_name;

pub(super) struct OldSecret(SecretString);

impl OldSecret {
    pub(super) fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl PartialEq for OldSecret {
    fn eq(&self, other: &Self) -> bool {
        self.expose() == other.expose()
    }
}

#[derive(PartialEq)]
pub(super) enum OldCredential {
    ApiKey { key: OldSecret, parameter: Option<String> },
    App { client_id: String, client_secret: OldSecret, token_url: Address },
    Password { username: String, password: OldSecret, token_url: Option<Address> },
}

impl OldCredential {
    pub(super) fn read(
        entry: &mut Element,
        dialect: Dialect,
        warnings: &mut Warnings,
    ) -> Result<Option<Self>, ImportError> {
        let mut reader = CredentialReader { entry, dialect, warnings };
        let windows = reader.uses_windows_authentication();
        let parameter = reader.take_in(Dialect::Dotnet, "tokenParamName");
        let parameter = parameter.filter(|it| it.trimmed() != "token");
        // In the order in which resource-proxy tried them.
        let mut candidates = [
            ("accessToken", reader.api_key(parameter.as_ref())?),
            ("clientId", reader.app()?),
            ("username", reader.password()?),
        ]
        .into_iter()
        .filter_map(|(name, credential)| Some((name, credential?)));
        if windows {
            return Ok(None);
        }

        let Some((winner, credential)) = candidates.next() else {
            return Ok(None);
        };
        for (loser, _) in candidates {
            warnings.add(
                entry.line,
                format!(
                    "`{loser}` is left out, as a route has one credential and `{winner}` came first. \
                     To use it instead, remove `{winner}` and import again"
                ),
            );
        }
        if let Some(parameter) = parameter
            && !matches!(credential, Self::ApiKey { .. })
        {
            warnings.add(
                parameter.line,
                "`tokenParamName` is left out: a login's token is always sent as `token`. \
                 Only a credential of kind \"api_key\" takes another `parameter`",
            );
        }
        Ok(Some(credential))
    }

    pub(super) fn token_url_mut(&mut self) -> Option<&mut Address> {
        match self {
            Self::ApiKey { .. } => None,
            Self::App { token_url, .. } => Some(token_url),
            Self::Password { token_url, .. } => token_url.as_mut(),
        }
    }
}

struct CredentialReader<'a> {
    entry: &'a mut Element,
    dialect: Dialect,
    warnings: &'a mut Warnings,
}

impl CredentialReader<'_> {
    /// Elsewhere the attribute stays behind and is reported: an import must not begin to lend out
    /// a credential that lay unused.
    fn take_in(&mut self, dialect: Dialect, name: &'static str) -> Option<Attribute> {
        (self.dialect == dialect).then(|| self.entry.take_filled(name))?
    }

    fn uses_windows_authentication(&mut self) -> bool {
        if self.dialect != Dialect::Dotnet {
            return false;
        }
        let pool = self.entry.take_filled("useAppPoolIdentity");
        let pool = pool.filter(|it| it.is_true(self.dialect, self.warnings));
        // Even an empty `domain` turned Windows authentication on.
        let Some(cause) = pool.or(self.entry.take("domain")) else {
            return false;
        };
        self.warnings.add(
            cause.line,
            format!(
                "`{}` asks for Windows authentication, which arcgate lacks, so the route has no credential. \
                 Give it an ArcGIS account or an app login, at an address of the server that takes tokens",
                cause.name
            ),
        );
        true
    }

    fn api_key(&mut self, parameter: Option<&Attribute>) -> Result<Option<OldCredential>, ImportError> {
        let Some(key) = self.take_in(Dialect::Dotnet, "accessToken") else { return Ok(None) };
        if is_crossed_out(&key) {
            self.report_placeholder(&key);
            return Ok(None);
        }
        let parameter = parameter.map(|name| {
            plain_name(name.trimmed()).map_err(|rule| ImportError::at(name.line, format!("`tokenParamName` {rule}")))
        });
        let parameter = parameter.transpose()?;
        Ok(Some(OldCredential::ApiKey { key: OldSecret(self.as_received(&key).trim().into()), parameter }))
    }

    fn app(&mut self) -> Result<Option<OldCredential>, ImportError> {
        let endpoint = self.entry.take_filled("oauth2Endpoint");
        let Some((id, secret)) = self.pair("clientId", "clientSecret") else {
            self.report_unused(endpoint, "`clientId` and `clientSecret`");
            return Ok(None);
        };
        let token_url = match endpoint {
            None => Address::online_token_service(),
            Some(endpoint) => Address::read(&endpoint, self.warnings).and_then(oauth_token_url).ok_or_else(|| {
                ImportError::at(
                    endpoint.line,
                    "`oauth2Endpoint` is not a URL such as https://gis.example.com/portal/sharing/rest/oauth2",
                )
            })?,
        };
        Ok(Some(OldCredential::App {
            client_id: self.as_received(&id).trim().to_owned(),
            client_secret: OldSecret(self.as_received(&secret).trim().into()),
            token_url,
        }))
    }

    fn password(&mut self) -> Result<Option<OldCredential>, ImportError> {
        let service = self.take_in(Dialect::Java, "tokenServiceUri");
        let Some((username, password)) = self.pair("username", "password") else {
            self.report_unused(service, "`username` and `password`");
            return Ok(None);
        };
        let token_url = service.map(|service| {
            let cause = "`tokenServiceUri` is not a URL such as \
                         https://gis.example.com/arcgis/tokens/generateToken";
            Address::read(&service, self.warnings).ok_or_else(|| ImportError::at(service.line, cause))
        });
        let token_url = token_url.transpose()?;
        Ok(Some(OldCredential::Password {
            username: self.as_received(&username).trim().to_owned(),
            password: OldSecret(self.as_received(&password).into()),
            token_url,
        }))
    }

    /// A name and its secret, if both are there and are more than a template's filling.
    fn pair(&mut self, name: &'static str, secret: &'static str) -> Option<(Attribute, Attribute)> {
        let repeats_its_name = |it: &Attribute| it.trimmed().eq_ignore_ascii_case(&it.name);
        match (self.entry.take_filled(name), self.entry.take_filled(secret)) {
            (Some(name), Some(secret)) => {
                if is_crossed_out(&secret) || repeats_its_name(&name) && repeats_its_name(&secret) {
                    self.report_placeholder(&secret);
                    return None;
                }
                return Some((name, secret));
            }
            (name, None) => self.report_unused(name, &format!("`{secret}`")),
            (None, secret) => self.report_unused(secret, &format!("`{name}`")),
        }
        None
    }

    /// The value as ArcGIS came to see it. The .NET proxy put values into a form unencoded, so
    /// ArcGIS decoded them once, and people encoded them by hand to make up for it.
    fn as_received(&mut self, attribute: &Attribute) -> String {
        let mut warn = |doubt: &str| {
            let name = &attribute.name;
            let message = format!("`{name}` {doubt}. Check it in the output");
            self.warnings.add(attribute.line, message);
        };
        if let Some(doubt) = attribute.doubt {
            warn(doubt);
        }
        let written = attribute.value.expose_secret();
        if self.dialect != Dialect::Dotnet {
            return written.to_owned();
        }
        match percent_decode_str(&written.replace('+', " ")).decode_utf8() {
            Ok(decoded) => {
                if decoded != written {
                    warn("had its + and % escapes decoded, as happened behind the .NET proxy");
                }
                decoded.into_owned()
            }
            Err(_) => {
                warn("has % escapes that are not UTF-8, and is taken as written");
                written.to_owned()
            }
        }
    }

    fn report_placeholder(&mut self, secret: &Attribute) {
        self.warnings.add(
            secret.line,
            format!(
                "`{}` is a placeholder, so that credential is left out. \
                 If the server needs it, fill it in and import again",
                secret.name
            ),
        );
    }

    fn report_unused(&mut self, attribute: Option<Attribute>, missing: &str) {
        if let Some(Attribute { name, line, .. }) = attribute {
            self.warnings.add(
                line,
                format!(
                    "`{name}` is left out, as it does nothing without {missing}. \
                     If the server needs a login, complete it and import again"
                ),
            );
        }
    }
}

fn is_crossed_out(attribute: &Attribute) -> bool {
    let value = attribute.trimmed();
    value.len() >= 3 && value.chars().all(|c| c.eq_ignore_ascii_case(&'x'))
}

/// People wrote the OAuth base with and without `rest`, and with `authorize` or `token` after it.
fn oauth_token_url(mut endpoint: Address) -> Option<Address> {
    let segments = &mut endpoint.segments;
    let find = |name| segments.iter().rposition(|it| it.eq_ignore_ascii_case(name));
    if let Some(sharing) = find("sharing") {
        segments.truncate(sharing);
        segments.extend(["sharing", "rest"].map(str::to_owned));
    } else {
        let oauth2 = find("oauth2")?;
        segments.truncate(oauth2);
    }
    segments.extend(["oauth2", "token"].map(str::to_owned));
    Some(endpoint)
}
