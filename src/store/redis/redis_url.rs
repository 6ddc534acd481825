//! The address in `session.store`.

use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};

use crate::config::Secret;

pub type HostPort = (String, u16);

/// `redis[s][+sentinel]://[user:password@]host:port[,host:port…][/master][/database]`
pub struct RedisUrl {
    pub tls: bool,
    pub servers: Vec<HostPort>,
    pub master: Option<String>,
    pub database: i64,
    pub username: Option<String>,
    pub password: Option<SecretString>,
}

impl RedisUrl {
    pub fn parse(url: &Secret) -> Option<Self> {
        let url = url.current();
        let (scheme, rest) = url.expose_secret().split_once("://")?;
        let scheme = scheme.to_lowercase();
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (username, password) = login.split_once(':').unwrap_or((login, ""));
        let decoded = |text: &str| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned()).filter(|text| !text.is_empty())
        };
        let mut parts = rest.split('/').filter(|part| !part.is_empty());
        let has_sentinel = scheme.ends_with("+sentinel");
        let server = |text: &str| {
            let url = url::Url::parse(&format!("redis://{}", text.trim()))
                .ok()
                .filter(|url| url.query().is_none() && url.fragment().is_none())?;
            Some((
                url.host_str()?.trim_matches(['[', ']']).into(),
                url.port().unwrap_or(if has_sentinel { 26379 } else { 6379 }),
            ))
        };
        let servers: Vec<_> = parts.next()?.split(',').map(server).collect::<Option<_>>()?;
        let master = if has_sentinel { Some(parts.next()?.into()) } else { None };
        let database = parts.next().map_or(Some(0), |number| number.parse().ok())?;
        let address = Self {
            tls: scheme.starts_with("rediss"),
            servers,
            master,
            database,
            username: decoded(username),
            password: decoded(password).map(Into::into),
        };
        (parts.next().is_none() && (has_sentinel || address.servers.len() == 1)).then_some(address)
    }
}
