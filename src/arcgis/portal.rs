//! The calls that obtain, check and revoke tokens.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use http::{HeaderMap, Method, header};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{Token, transport::Transport};
use crate::{
    clock::{self, MINUTE, Millis, SECOND},
    config::{self, BaseUrl, Binding, Config, Route},
    errors::{ConnectionFault, advice},
    http::{client::connect::Connector, form, headers, root_cause, windows_auth::windows_authentication},
};

/// `community/self` of someone in 512 groups is the largest reply.
const MAX_REPLY_LEN: usize = 4 << 20;
/// Room for a cause and its remedy.
const MAX_ERROR_LEN: usize = 600;
/// Asked of `generateToken`, which may grant less.
const GENERATED_LIFETIME: Millis = 60 * MINUTE;
/// Assumed where a reply states no lifetime, or one that only a wrong clock explains.
const USUAL_LIFETIME: Millis = 30 * MINUTE;

#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    /// ArcGIS understood, and said no.
    #[error("{message} (error {code})")]
    Refused { code: i64, message: String },
    /// Nothing can be concluded about the credential.
    #[error("{0}")]
    Unavailable(String),
}

impl CallError {
    /// Whether the token that the call carried is dead.
    pub fn rejects_token(&self) -> bool {
        matches!(self, Self::Refused { code: 498 | 499, .. })
    }

    /// Whether it counts towards locking the account.
    pub fn is_failed_login(&self) -> bool {
        matches!(self, Self::Refused { message, .. } if mentions_failed_login(message))
    }

    pub fn mentions(&self, words: &str) -> bool {
        matches!(self, Self::Refused { message, .. } if message.to_lowercase().contains(words))
    }
}

fn mentions_failed_login(message: &str) -> bool {
    let message = message.to_lowercase();
    ["username or password", "invalid credentials", "invalid login"].iter().any(|words| message.contains(words))
}

pub struct Grant {
    pub token: Token,
    pub lifetime: Millis,
    pub refresh_token: Option<Token>,
    pub refresh_lifetime: Option<Millis>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Person {
    pub username: Arc<str>,
    pub full_name: String,
    pub org_id: Option<String>,
    pub groups: Vec<String>,
}

/// What a server's `rest/info` says.
#[derive(Default)]
pub struct ServerInfo {
    pub owning_portal: Option<BaseUrl>,
    pub token_url: Option<BaseUrl>,
    /// Its clock less ours.
    pub clock_skew: Option<i64>,
}

#[derive(Clone)]
pub struct Client(Transport);

struct DatedReply<T> {
    body: T,
    /// The server's own time, against which `expires` is meant.
    date: Option<Millis>,
}

/// Fields whose values an error text must not repeat.
const SECRET_FIELDS: [&str; 7] =
    ["token", "refresh_token", "auth_token", "client_secret", "password", "code", "code_verifier"];

impl Client {
    pub fn new(connector: Arc<Connector>, latest_config: Arc<ArcSwap<Config>>) -> Self {
        Self(Transport::new(connector, latest_config))
    }

    /// For calls on behalf of that route alone.
    pub fn for_route(&self, route: Arc<Route>) -> Self {
        Self(self.0.for_route(route))
    }

    /// The portal that a token service belongs to, by its address for browsers.
    pub fn portal_of(&self, token_url: &BaseUrl) -> Option<BaseUrl> {
        token_url.before(&["sharing"]).map(|portal| self.0.public_name(portal))
    }

    /// A request that goes the way of the token calls.
    pub fn get(&self, url: &str) -> reqwest::RequestBuilder {
        self.0.request(Method::GET, url)
    }

    async fn post<T: DeserializeOwned>(
        &self,
        url: &str,
        fields: &[(&str, &str)],
        referer: Option<&str>,
    ) -> Result<DatedReply<T>, CallError> {
        let mut request = self.0.request(Method::POST, url).form(&[fields, &[("f", "json")]].concat());
        if let Some(referer) = referer {
            request = request.headers(HeaderMap::from_iter([(header::REFERER, headers::value(referer.to_owned()))]));
        }
        let secrets = fields.iter().filter(|(name, value)| SECRET_FIELDS.contains(name) && !value.is_empty());
        read(request).await.map_err(|error| {
            let hide = |text: String| {
                secrets.fold(text, |text, (_, secret)| {
                    text.replace(secret, "…").replace(&form::encode(secret.as_bytes()), "…")
                })
            };
            let shorten =
                |text: String| text.chars().filter(|letter| !letter.is_control()).take(MAX_ERROR_LEN).collect();
            match error {
                CallError::Refused { code, message } => CallError::Refused { code, message: shorten(hide(message)) },
                CallError::Unavailable(cause) => CallError::Unavailable(shorten(hide(cause))),
            }
        })
    }

    async fn oauth_token(&self, url: &str, fields: &[(&str, &str)]) -> Result<Grant, CallError> {
        #[derive(Deserialize)]
        struct OAuthTokenReply {
            access_token: Token,
            #[serde(default)]
            expires_in: Value,
            refresh_token: Option<String>,
            #[serde(default)]
            refresh_token_expires_in: Value,
        }
        let reply: OAuthTokenReply = self.post(url, fields, None).await?.body;
        let span = |seconds: &Value| {
            number(seconds)
                .filter(|seconds| *seconds > 0)
                .map(|seconds| Millis::from(u32::try_from(seconds).unwrap_or(u32::MAX)) * SECOND)
        };
        Ok(Grant {
            token: reply.access_token,
            lifetime: span(&reply.expires_in).unwrap_or(USUAL_LIFETIME),
            refresh_token: reply.refresh_token.as_deref().and_then(Token::new),
            refresh_lifetime: span(&reply.refresh_token_expires_in),
        })
    }

    pub async fn app_token(
        &self,
        token_url: &BaseUrl,
        client_id: &str,
        secret: &SecretString,
    ) -> Result<Grant, CallError> {
        let fields =
            [("grant_type", "client_credentials"), ("client_id", client_id), ("client_secret", secret.expose_secret())];
        self.oauth_token(token_url.as_str(), &fields).await
    }

    async fn generate_token(
        &self,
        url: &str,
        fields: &[(&str, &str)],
        referer: Option<&str>,
    ) -> Result<Grant, CallError> {
        #[derive(Deserialize)]
        struct GenerateTokenReply {
            token: Token,
            #[serde(default)]
            expires: Value,
        }
        let minutes = (GENERATED_LIFETIME / MINUTE).to_string();
        let answer: DatedReply<GenerateTokenReply> =
            self.post(url, &[fields, &[("expiration", &minutes)]].concat(), referer).await?;
        // A Date is cut to whole seconds, so ours is the better clock while the two agree.
        let now = clock::now();
        let then = answer.date.filter(|date| date.abs_diff(now) > 2 * SECOND).unwrap_or(now);
        let lifetime =
            number(&answer.body.expires).and_then(|expires| Millis::try_from(expires).ok()?.checked_sub(then));
        Ok(Grant {
            token: answer.body.token,
            lifetime: lifetime.unwrap_or(USUAL_LIFETIME),
            refresh_token: None,
            refresh_lifetime: None,
        })
    }

    pub async fn password_token(
        &self,
        token_url: &BaseUrl,
        username: &str,
        password: &SecretString,
        binding: Binding,
        referer: &str,
    ) -> Result<Grant, CallError> {
        let address;
        let mut fields = vec![("username", username), ("password", password.expose_secret())];
        match binding {
            Binding::Referer => fields.extend([("client", "referer"), ("referer", referer)]),
            Binding::RequestIp => fields.push(("client", "requestip")),
            Binding::Ip(ip) => {
                address = ip.to_string();
                fields.extend([("client", "ip"), ("ip", &address)]);
            }
        }
        // A stand-alone server's `rest/info` names the folder, not its operation.
        let is_folder = token_url.path().to_ascii_lowercase().ends_with("/tokens");
        let url = token_url.join(if is_folder { "/generateToken" } else { "" });
        self.generate_token(url.as_str(), &fields, None).await
    }

    /// Trades a portal's token for one that a federated server takes.
    pub async fn server_token(
        &self,
        portal: &BaseUrl,
        token: &Token,
        server_url: &str,
        referer: Option<&str>,
    ) -> Result<Grant, CallError> {
        let fields = [("token", token.expose()), ("serverUrl", server_url)];
        self.generate_token(&format!("{portal}/sharing/rest/generateToken"), &fields, referer).await
    }

    /// `root` is the part before `/rest`.
    pub async fn server_info(
        &self,
        root: &str,
        headers: &HeaderMap,
        max_wait: Duration,
    ) -> Result<ServerInfo, CallError> {
        let request = self.get(&format!("{root}/rest/info?f=json")).headers(headers.clone()).timeout(max_wait);
        let answer: DatedReply<Value> = read(request).await?;
        let url = |pointer| answer.body.pointer(pointer)?.as_str()?.parse().ok();
        Ok(ServerInfo {
            owning_portal: url("/owningSystemUrl").map(|portal| self.0.public_name(portal)),
            token_url: url("/authInfo/tokenServicesUrl").or_else(|| url("/authInfo/tokenServiceUrl")),
            clock_skew: answer.date.and_then(|date| date.checked_signed_diff(clock::now())),
        })
    }
}

/// The portal at which people sign in, with arcgate's registration there.
#[derive(Clone)]
pub struct OAuth {
    client: Client,
    settings: config::Portal,
    redirect_uri: String,
}

impl OAuth {
    pub fn new(client: Client, settings: config::Portal, redirect_uri: String) -> Self {
        Self { client, settings, redirect_uri }
    }

    pub fn portal(&self) -> &BaseUrl {
        &self.settings.url
    }

    fn endpoint(&self, path: &str) -> String {
        format!("{}/sharing/rest/{path}", self.settings.url)
    }

    pub fn authorize_url(&self, state: &str, code_challenge: &str) -> String {
        let minutes = self.settings.refresh_token_lifetime.as_secs().div_ceil(60);
        let query = form_urlencoded::Serializer::new(String::new())
            .append_pair("client_id", &self.settings.client_id)
            .append_pair("response_type", "code")
            .append_pair("redirect_uri", &self.redirect_uri)
            .append_pair("expiration", &minutes.to_string())
            .append_pair("code_challenge", code_challenge)
            .append_pair("code_challenge_method", "S256")
            .append_pair("state", state)
            .finish();
        format!("{}?{query}", self.endpoint("oauth2/authorize"))
    }

    async fn grant(&self, fields: &[(&str, &str)]) -> Result<Grant, CallError> {
        let secret = self.settings.client_secret.as_ref().map(config::Secret::current);
        let mut fields = [fields, &[("client_id", &self.settings.client_id)]].concat();
        fields.extend(secret.as_ref().map(|secret| ("client_secret", secret.expose_secret())));
        self.client.oauth_token(&self.endpoint("oauth2/token"), &fields).await
    }

    pub async fn redeem(&self, code: &str, verifier: &str) -> Result<Grant, CallError> {
        self.grant(&[
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", verifier),
            ("redirect_uri", &self.redirect_uri),
        ])
        .await
    }

    pub async fn refresh(&self, refresh_token: &Token) -> Result<Grant, CallError> {
        self.grant(&[("grant_type", "refresh_token"), ("refresh_token", refresh_token.expose())]).await
    }

    /// The old refresh token dies when the portal acts, so the reply is worth a long wait.
    pub async fn exchange_refresh_token(&self, refresh_token: &Token) -> Result<Grant, CallError> {
        const MIN_TIMEOUT: Duration = Duration::from_mins(2);
        let oauth = Self { client: Client(self.client.0.waiting_at_least(MIN_TIMEOUT)), ..self.clone() };
        let fields = [
            ("grant_type", "exchange_refresh_token"),
            ("refresh_token", refresh_token.expose()),
            ("redirect_uri", &self.redirect_uri),
        ];
        oauth.grant(&fields).await
    }

    /// Only logs a failure: the token's one copy is gone either way.
    pub async fn revoke(&self, refresh_token: &Token) {
        let fields = [
            ("auth_token", refresh_token.expose()),
            ("token_type_hint", "refresh_token"),
            ("client_id", &self.settings.client_id),
        ];
        let error = match self.client.post::<Value>(&self.endpoint("oauth2/revokeToken"), &fields, None).await {
            Ok(answer) if answer.body["success"] == true => return,
            Ok(_) => "its reply reports no success".into(),
            Err(error) => error.to_string(),
        };
        tracing::warn!(error, "the portal did not revoke an ended session's refresh token");
    }

    pub async fn person(&self, token: &Token) -> Result<Person, CallError> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct SelfReply {
            username: Arc<str>,
            full_name: Option<String>,
            org_id: Option<String>,
            groups: Option<Vec<Group>>,
            disabled: Option<bool>,
        }
        #[derive(Deserialize)]
        struct Group {
            id: String,
        }
        let reply: SelfReply =
            self.client.post(&self.endpoint("community/self"), &[("token", token.expose())], None).await?.body;
        if reply.disabled == Some(true) {
            return Err(CallError::Refused { code: 403, message: "The account is disabled.".into() });
        }
        let groups = reply.groups.into_iter().flatten().map(|group| group.id).collect();
        Ok(Person {
            username: reply.username,
            full_name: reply.full_name.unwrap_or_default(),
            org_id: reply.org_id,
            groups,
        })
    }
}

fn number(value: &Value) -> Option<i64> {
    value.as_f64().map(|number| number as i64).or_else(|| value.as_str()?.trim().parse().ok())
}

async fn read<T: DeserializeOwned>(request: reqwest::RequestBuilder) -> Result<DatedReply<T>, CallError> {
    let failed = |error: reqwest::Error| {
        let fault = match error.is_connect() || error.is_timeout() {
            true => ConnectionFault::of_connecting(&error),
            false => ConnectionFault::once_connected(&error),
        };
        let cause = if error.is_timeout() { "no answer in time".into() } else { root_cause(&error.without_url()) };
        CallError::Unavailable(format!("The call failed: {cause}. {}", advice(fault)))
    };
    let mut response = request.send().await.map_err(failed)?;
    let status = response.status();
    if let Some(cause) = windows_authentication(status, response.headers()) {
        return Err(CallError::Unavailable(cause));
    }
    let date = headers::text(response.headers(), header::DATE).and_then(|date| httpdate::parse_http_date(date).ok());
    let date = date.and_then(|date| date.duration_since(std::time::UNIX_EPOCH).ok()).map(clock::millis);
    let mut bytes = Vec::new();
    while bytes.len() <= MAX_REPLY_LEN
        && let Some(chunk) = response.chunk().await.map_err(failed)?
    {
        bytes.extend_from_slice(&chunk);
    }
    // Parser errors quote the reply, which may hold a token.
    let unexpected = || {
        CallError::Unavailable(format!(
            "The answer (HTTP {}) is not the JSON that ArcGIS sends. \
             Check the address, and whether a maintenance page or a web-tier sign-in stands before it.",
            status.as_u16()
        ))
    };
    let body: Value =
        serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes)).map_err(|_| unexpected())?;
    // The admin API's errors are the whole reply.
    let whole = (body["status"] == "error").then_some(&body);
    if let Some(error) = body.get("error").filter(|error| !error.is_null()).or(whole) {
        return Err(refusal(error, &body, status));
    }
    let body = serde_json::from_value(body).ok().filter(|_| status.is_success()).ok_or_else(unexpected)?;
    Ok(DatedReply { body, date })
}

/// ArcGIS sends an object; RFC 6749, which a gateway before it may follow, a string.
fn refusal(error: &Value, body: &Value, status: http::StatusCode) -> CallError {
    let lists = [&error["details"], &error["messages"]].into_iter().filter_map(Value::as_array).flatten();
    let mut texts: Vec<_> =
        [error, &error["message"], &error["error_description"], &body["error_description"], &error["details"]]
            .into_iter()
            .chain(lists)
            .filter_map(Value::as_str)
            .collect();
    texts.dedup();
    let message = texts.join(" ");
    match number(&error["code"]).unwrap_or(status.as_u16().into()) {
        // Whatever its code: trying again, as after an outage, would lock the account.
        code if mentions_failed_login(&message) => CallError::Refused { code, message },
        // How a Web Adaptor says that it reaches no server.
        200 if error["messages"].is_array() => CallError::Unavailable(message),
        // A gateway's verdict, or "SSL required": neither is about the account.
        403 if error["code"].is_null() || error["subcode"] == 4 => {
            CallError::Unavailable(format!("{message} (error 403)"))
        }
        code @ (400..=499 | 200) if !matches!(code, 404 | 408 | 429) && !status.is_server_error() => {
            CallError::Refused { code, message }
        }
        code => CallError::Unavailable(format!("{message} (error {code})")),
    }
}
