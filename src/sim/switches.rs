//! The behaviours that a test can change while the simulator runs.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How the simulator behaves. In JSON, durations are milliseconds and variants are snake_case.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Switches {
    /// How servers refuse a token. The portal always uses [`Rejection::Portal`].
    pub rejection: Rejection,
    /// Compresses text replies, if the request offers this encoding.
    pub encoding: Encoding,
    /// Sends rejections and stubs chunked, in pieces of this many bytes, a millisecond apart.
    pub chunk_size: Option<usize>,
    /// Refuses a bad token in the query or a header, and closes, without reading the body.
    pub reject_before_body: bool,
    /// After such an early refusal, discards the rest of the body instead of resetting.
    pub drain_after_rejection: bool,
    /// Whether a token in `X-Esri-Authorization` or `Authorization` is noticed.
    pub accept_header: bool,
    /// How long a service call waits before it is checked.
    #[serde(with = "milliseconds")]
    pub service_delay: Duration,
    /// How service calls fail.
    pub service_fault: Fault,
    /// Applies every write, then cuts the connection unanswered.
    pub drop_after_write: bool,
    /// The share of writes, from 0 to 1, that are applied and then left unanswered.
    pub drop_rate: f64,
    /// Decides which writes `drop_rate` hits.
    pub drop_seed: u64,
    /// Cuts this many of the next service calls unanswered and without effect.
    pub drop_next_calls: u32,

    /// The longest life of an access, app, password or server token.
    #[serde(with = "milliseconds")]
    pub token_lifetime: Duration,
    /// The `expires_in` to report, where it should differ from the truth.
    pub reported_expires_in: Option<u64>,
    /// The organisation's cap on the life of a refresh token.
    #[serde(with = "milliseconds")]
    pub max_refresh_lifetime: Duration,
    /// How long a token call waits before it is checked.
    #[serde(with = "milliseconds")]
    pub token_delay: Duration,
    /// How `oauth2/token` and `generateToken` fail.
    pub token_fault: Fault,
    /// How `community/self` fails.
    pub self_fault: Fault,
    /// How `oauth2/revokeToken` fails.
    pub revoke_fault: Fault,
    /// What it reports as `success`.
    pub revocation_succeeds: bool,
    /// A refresh returns a new refresh token and ends the old one.
    pub rotate_refresh_token: bool,
    /// The portal knows the `exchange_refresh_token` grant, which ends the old refresh token and its access tokens.
    pub swap_refresh_token: bool,
    /// That grant is refused to this user, as if their account were disabled.
    pub swap_refused_for: Option<String>,
    /// How that grant's reply fails, after the old refresh token has died.
    pub swap_reply_fault: Fault,
    /// How long that reply takes.
    #[serde(with = "milliseconds")]
    pub swap_reply_delay: Duration,
    /// A plain refresh, too, ends the earlier access tokens of its sign-in.
    pub refresh_ends_earlier_tokens: bool,
    /// A wrong client secret fails every grant, not only `client_credentials`.
    pub check_secret: bool,
    /// A missing client secret fails every grant, not only `client_credentials`.
    pub require_secret: bool,
    /// A sign-in without an S256 challenge is refused.
    pub require_pkce: bool,
    /// Replies hold `refresh_token_expires_in`, as from Enterprise 10.9.1 on.
    pub report_refresh_lifetime: bool,
    /// Every authorization code has expired by the time it is redeemed.
    pub code_expired: bool,
    /// Binds the API key to this referer.
    pub api_key_referer: Option<String>,

    /// What the servers answer to `rest/info`.
    pub info: Info,
    /// The only `serverUrl` by which the portal knows the federated server, if not its address.
    pub federated_name: Option<String>,
    /// The federated server takes the portal's token without an exchange.
    pub federated_accepts_portal_token: bool,
    /// Feature services name their own host as `preferredHost`.
    pub preferred_host: bool,
    /// JSON replies spell `/` as `\/`.
    pub escape_slashes: bool,
    /// Seconds added to the `Date` header.
    pub clock_skew: i64,
}

impl Default for Switches {
    fn default() -> Self {
        Self {
            rejection: Rejection::Server,
            encoding: Encoding::Identity,
            chunk_size: None,
            reject_before_body: false,
            drain_after_rejection: false,
            accept_header: true,
            service_delay: Duration::ZERO,
            service_fault: Fault::None,
            drop_after_write: false,
            drop_rate: 0.0,
            drop_seed: 1,
            drop_next_calls: 0,
            token_lifetime: Duration::from_mins(30),
            reported_expires_in: None,
            max_refresh_lifetime: Duration::from_hours(90 * 24),
            token_delay: Duration::ZERO,
            token_fault: Fault::None,
            self_fault: Fault::None,
            revoke_fault: Fault::None,
            revocation_succeeds: true,
            rotate_refresh_token: false,
            swap_refresh_token: true,
            swap_refused_for: None,
            swap_reply_fault: Fault::None,
            swap_reply_delay: Duration::ZERO,
            refresh_ends_earlier_tokens: false,
            check_secret: true,
            require_secret: false,
            require_pkce: true,
            report_refresh_lifetime: true,
            code_expired: false,
            api_key_referer: None,
            info: Info::Normal,
            federated_name: None,
            federated_accepts_portal_token: false,
            preferred_host: false,
            escape_slashes: false,
            clock_skew: 0,
        }
    }
}

/// The shape of a refusal. Its code is 498 for a bad token and 499 for a missing one.
///
/// JSON shapes also obey the request's `f=pjson`, `callback` and `callback.html`. Every shape takes the
/// place of whatever was asked for (an image, a tile, PBF, WMS), and can be compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rejection {
    /// HTTP 200 with ArcGIS Server's JSON error.
    Server,
    /// The same in the portal's words.
    Portal,
    /// The same in the words of a hosted layer.
    Hosted,
    /// JSON typed as `text/plain`.
    PlainText,
    /// JSON typed as `image/png`.
    MislabelledImage,
    /// Indented JSON.
    Pretty,
    /// JSON inside the request's callback, or inside a dotted name if it has none.
    Jsonp,
    /// The code is a string.
    StringCode,
    /// The code is the HTTP status too.
    StatusJson,
    /// The code is the HTTP status, and IIS has replaced the body.
    StatusHtml,
    /// The code is the HTTP status, and there is no body.
    StatusEmpty,
    /// The code is the HTTP status, with an OGC exception.
    StatusXml,
    /// HTTP 401, as from the location services.
    Location401,
    /// `{"status":"error",…}`, as from the admin API.
    Admin,
    /// HTTP 200 with a page of the services directory.
    HtmlPage,
    /// HTTP 302 to `rest/login`, repeating the request's URL.
    LoginRedirect,
    /// Code 499 even for a bad token.
    TokenRequired,
    /// Code 499 even for a bad token, in the words of a hosted layer.
    HostedTokenRequired,
}

impl Rejection {
    /// Every variant.
    pub const ALL: [Self; 18] = [
        Self::Server,
        Self::Portal,
        Self::Hosted,
        Self::PlainText,
        Self::MislabelledImage,
        Self::Pretty,
        Self::Jsonp,
        Self::StringCode,
        Self::StatusJson,
        Self::StatusHtml,
        Self::StatusEmpty,
        Self::StatusXml,
        Self::Location401,
        Self::Admin,
        Self::HtmlPage,
        Self::LoginRedirect,
        Self::TokenRequired,
        Self::HostedTokenRequired,
    ];
}

/// A content encoding for replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Encoding {
    /// None.
    Identity,
    /// `gzip`.
    Gzip,
    /// `deflate` with the zlib wrapper, as the standard has it.
    Deflate,
    /// `deflate` without the wrapper, as IIS sends it.
    RawDeflate,
    /// `br`.
    Brotli,
}

impl Encoding {
    /// Every variant.
    pub const ALL: [Self; 5] = [Self::Identity, Self::Gzip, Self::Deflate, Self::RawDeflate, Self::Brotli];
}

/// A way to fail, without any effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    /// Works.
    None,
    /// HTTP 503.
    Down,
    /// HTTP 200 with a maintenance page.
    Html,
    /// HTTP 200 with an ArcGIS error of code 500.
    ErrorBody,
    /// Never answers.
    Hang,
    /// Cuts the connection unanswered.
    Drop,
}

/// What `rest/info` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Info {
    /// The truth.
    Normal,
    /// HTTP 503.
    Fail,
    /// Names `https://other-portal.invalid/portal` as owner and token service.
    OtherPortal,
    /// The hosted servers omit `owningSystemUrl`.
    NoOwner,
}

mod milliseconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(span: &Duration, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u64(span.as_millis().try_into().unwrap_or(u64::MAX))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        u64::deserialize(from).map(Duration::from_millis)
    }
}
