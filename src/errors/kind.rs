//! The kinds of arcgate's own errors.

use http::StatusCode;

#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(test, derive(clap::ValueEnum))]
pub enum Kind {
    BadRequest,
    SignInFailed,
    SignedOut,
    NotAdmitted,
    OperationRefused,
    OriginRefused,
    TargetRefused,
    NotFound,
    WrongMethod,
    SlowRequest,
    BodyTooLarge,
    UrlTooLong,
    RateLimited,
    UpstreamUnreachable,
    UpstreamBroken,
    OutcomeUnknown,
    TokenRejected,
    CredentialRefused,
    PortalUnavailable,
    StoreUnavailable,
    NoRoom,
    UpstreamSlow,
    /// A reload gave the request another way before it was sent.
    SettingsChanged,
    /// A fault of arcgate's own, or of the machine that it runs on.
    Internal,
    /// arcgate stopped before the request ended. No client gets this as a reply.
    Shutdown,
}

impl Kind {
    /// The status, the `messageCode`, and a page's heading.
    fn describe(self) -> (StatusCode, &'static str, &'static str) {
        use StatusCode as S;
        match self {
            Self::BadRequest => (S::BAD_REQUEST, "ARCGATE_BAD_REQUEST", "This request cannot be read"),
            Self::SignInFailed => (S::BAD_REQUEST, "ARCGATE_SIGN_IN_FAILED", "Sign-in did not finish"),
            Self::SignedOut => (S::UNAUTHORIZED, "ARCGATE_SIGNED_OUT", "You are not signed in"),
            Self::NotAdmitted => (S::FORBIDDEN, "ARCGATE_NOT_ADMITTED", "No access"),
            Self::OperationRefused => (S::FORBIDDEN, "ARCGATE_OPERATION_REFUSED", "This operation is not allowed"),
            Self::OriginRefused => (S::FORBIDDEN, "ARCGATE_ORIGIN_REFUSED", "This request came from the wrong place"),
            Self::TargetRefused => (S::FORBIDDEN, "ARCGATE_TARGET_REFUSED", "This address is not served"),
            Self::NotFound => (S::NOT_FOUND, "ARCGATE_NOT_FOUND", "Nothing is here"),
            Self::WrongMethod => (S::METHOD_NOT_ALLOWED, "ARCGATE_WRONG_METHOD", "This method is not allowed"),
            Self::SlowRequest => (S::REQUEST_TIMEOUT, "ARCGATE_SLOW_REQUEST", "The request was too slow"),
            Self::BodyTooLarge => (S::PAYLOAD_TOO_LARGE, "ARCGATE_BODY_TOO_LARGE", "The upload is too large"),
            Self::UrlTooLong => (S::URI_TOO_LONG, "ARCGATE_URL_TOO_LONG", "The address is too long"),
            Self::RateLimited => (S::TOO_MANY_REQUESTS, "ARCGATE_RATE_LIMITED", "Too many requests"),
            Self::UpstreamUnreachable => {
                (S::BAD_GATEWAY, "ARCGATE_UPSTREAM_UNREACHABLE", "The server cannot be reached")
            }
            Self::UpstreamBroken => (S::BAD_GATEWAY, "ARCGATE_UPSTREAM_BROKEN", "The server's reply broke off"),
            Self::OutcomeUnknown => (S::BAD_GATEWAY, "ARCGATE_OUTCOME_UNKNOWN", "The outcome is unknown"),
            Self::TokenRejected => (S::BAD_GATEWAY, "ARCGATE_TOKEN_REJECTED", "ArcGIS does not accept the token"),
            Self::CredentialRefused => {
                (S::BAD_GATEWAY, "ARCGATE_CREDENTIAL_REFUSED", "ArcGIS refuses arcgate's credential")
            }
            Self::PortalUnavailable => {
                (S::SERVICE_UNAVAILABLE, "ARCGATE_PORTAL_UNAVAILABLE", "The portal is unavailable")
            }
            Self::StoreUnavailable => (S::SERVICE_UNAVAILABLE, "ARCGATE_STORE_UNAVAILABLE", "Sessions are unavailable"),
            Self::NoRoom => (S::SERVICE_UNAVAILABLE, "ARCGATE_NO_ROOM", "There is no room for this now"),
            Self::SettingsChanged => {
                (S::SERVICE_UNAVAILABLE, "ARCGATE_SETTINGS_CHANGED", "The settings have just changed")
            }
            // Its code is the one that programs have always got for such faults.
            Self::Internal => (S::SERVICE_UNAVAILABLE, "ARCGATE_NO_ROOM", "arcgate cannot do this just now"),
            Self::UpstreamSlow => (S::GATEWAY_TIMEOUT, "ARCGATE_UPSTREAM_SLOW", "The server is too slow"),
            Self::Shutdown => (S::SERVICE_UNAVAILABLE, "ARCGATE_SHUTDOWN", "arcgate is stopping"),
        }
    }

    /// Whether arcgate or a server behind it failed, and not the client.
    pub fn is_fault(self) -> bool {
        self.status().is_server_error()
    }

    pub fn status(self) -> StatusCode {
        self.describe().0
    }

    pub fn title(self) -> &'static str {
        self.describe().2
    }

    pub fn code(self) -> &'static str {
        self.describe().1
    }
}
