//! The authorization-code flow. A begun sign-in lives in the browser and costs the server nothing.

use std::{sync::Arc, time::Duration};

use base64::prelude::*;
use http::{HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::{AuthRequest, Authenticator};
use crate::{
    arcgis::portal::{CallError, Grant, Person},
    clock::{self, Millis},
    crypto::{hash_text, random_text},
    http::{Kind, Problem, Response, reply::redirect},
    policy::{access, return_to},
    session::{
        SessionId,
        cookie::SessionCookie,
        record::{self, ISSUER, Issued, Record},
    },
    telemetry::RequestLog,
};

/// Leaves time for a password reset or a second factor.
const LIFETIME: Duration = Duration::from_mins(30);
/// The limit for one browser. A further attempt removes the oldest.
const MAX_UNDER_WAY: usize = 10;
const SEALED_AS: &str = "sign-in";

/// The OAuth `state`, sealed. These names are a stored format.
#[derive(Serialize, Deserialize)]
struct Attempt {
    /// Names the cookie that holds the PKCE verifier.
    id: String,
    /// That verifier's hash, which ties the attempt to one browser.
    challenge: String,
    expires_at: Millis,
    goal: Goal,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Goal {
    ReturnTo(String),
    PersonalKey(Arc<str>),
}

fn failed(message: &'static str) -> Problem {
    Problem::new(Kind::SignInFailed, message)
}

impl Authenticator {
    /// Where `return_to` leads, if it is given.
    pub(super) fn return_address(&self, request: &AuthRequest) -> Result<Option<String>, Problem> {
        let resolve = |wanted: String| {
            let resolved = return_to::resolve(&wanted, &self.config().public_url, &self.config().cors_origins);
            resolved.ok_or_else(|| {
                Problem::new(
                    Kind::BadRequest,
                    "return_to must be a path on this site or a page on an origin in cors.origins, \
                     of at most 4096 bytes.",
                )
            })
        };
        request.field("return_to").filter(|wanted| !wanted.is_empty()).map(resolve).transpose()
    }

    pub(super) fn login(&self, request: &AuthRequest) -> Result<Response, Problem> {
        let home =
            || format!("{}/{}", self.config().public_url, if self.config().apps.is_empty() { "_auth/" } else { "" });
        Ok(self.begin(request, Goal::ReturnTo(self.return_address(request)?.unwrap_or_else(home))))
    }

    pub(super) fn begin(&self, request: &AuthRequest, goal: Goal) -> Response {
        let verifier = random_text();
        let challenge = hash_text(verifier.as_bytes());
        let id = challenge.chars().filter(char::is_ascii_alphanumeric).take(10).collect();
        let attempt = Attempt { id, challenge, expires_at: clock::now() + clock::millis(LIFETIME), goal };
        let state = BASE64_URL_SAFE_NO_PAD.encode(self.sessions.sealer.seal(SEALED_AS, &attempt));
        let mut reply = redirect(StatusCode::FOUND, self.oauth.authorize_url(&state, &attempt.challenge));

        let under_way: Vec<_> = self.cookies.sign_ins(request.headers).collect();
        for (id, _) in under_way.iter().rev().skip(MAX_UNDER_WAY - 1).take(4 * MAX_UNDER_WAY) {
            reply.headers_mut().append(header::SET_COOKIE, self.cookies.set_sign_in(id, "", Duration::ZERO));
        }
        reply.headers_mut().append(header::SET_COOKIE, self.cookies.set_sign_in(&attempt.id, &verifier, LIFETIME));
        reply
    }

    /// Every failure is a page: sending the browser round again could loop.
    pub(super) async fn callback(&self, request: &AuthRequest<'_>, log: &mut RequestLog) -> Result<Response, Problem> {
        let sealed = request.field("state").and_then(|state| BASE64_URL_SAFE_NO_PAD.decode(state).ok());
        let attempt: Option<Attempt> = sealed.and_then(|sealed| self.sessions.sealer.open(SEALED_AS, &sealed).ok());
        let attempt = attempt.ok_or_else(|| {
            failed("This sign-in was not started here: its state is missing or cannot be read.")
                .detail("If arcgate runs as several replicas, all need the same session.sealing_keys.")
        })?;
        if let Some(error) = request.field("error") {
            return Err(refusal(&error, request.field("error_description")));
        }
        if clock::now() > attempt.expires_at {
            return Err(failed("This sign-in took too long and has expired. Start it again."));
        }
        let mut verifiers =
            self.cookies.sign_ins(request.headers).filter(|(id, _)| *id == attempt.id).map(|(_, verifier)| verifier);
        let verifier =
            verifiers.find(|verifier| hash_text(verifier.as_bytes()) == attempt.challenge).ok_or_else(|| {
                failed("The cookie from the start of this sign-in did not come back.")
                    .detail(
                        "The sign-in may be finished already, or was begun in another browser, or cookies are blocked.",
                    )
                    .detail(format!(
                        "For the administrator: public_url is {}. \
                         It must be the very address that people open, with the same scheme and host name.",
                        self.config().public_url
                    ))
            })?;
        let code = request.field("code").ok_or_else(|| failed("The portal sent no authorization code."))?;

        let asked_at = clock::now();
        let grant = self.oauth.redeem(&code, verifier).await.map_err(redeem_failed)?;
        // Whether ArcGIS takes a code only once is not documented.
        if !self
            .sessions
            .store
            .compare_and_set(&format!("used:{}", attempt.challenge), None, Some((b"1", LIFETIME)))
            .await?
        {
            return Err(failed("This sign-in is finished already."));
        }
        let person = self.admitted(&grant, log).await?;
        let mut reply = self.finish(request, attempt.goal, person, grant, asked_at).await?;
        reply.headers_mut().append(header::SET_COOKIE, self.cookies.set_sign_in(&attempt.id, "", Duration::ZERO));
        reply.headers_mut().insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
        Ok(reply)
    }

    async fn admitted(&self, grant: &Grant, log: &mut RequestLog) -> Result<Person, Problem> {
        let unknown = |error: CallError| {
            Problem::new(Kind::PortalUnavailable, "The portal did not say who signed in.").detail(error.to_string())
        };
        let person = self.oauth.person(&grant.token).await.map_err(unknown)?;
        log.user = Some(person.username.clone());
        let admitted = access::admit(self.config().signin.allow.as_ref(), &person);
        if let (Err(_), Some(refresh_token)) = (&admitted, &grant.refresh_token) {
            self.oauth.revoke(refresh_token).await;
        }
        admitted.map(|()| person)
    }

    async fn finish(
        &self,
        request: &AuthRequest<'_>,
        goal: Goal,
        person: Person,
        grant: Grant,
        now: Millis,
    ) -> Result<Response, Problem> {
        let asked_for = self.config().portal.as_ref().map_or(0, |portal| clock::millis(portal.refresh_token_lifetime));
        let key_name = if let Goal::PersonalKey(name) = &goal { Some(name.clone()) } else { None };
        let max_age = self.sessions.lifetime(key_name.is_some()).max_age;
        let lifetime = grant.refresh_lifetime.unwrap_or(asked_for).min(max_age);
        let id = SessionId::generate(key_name.is_some());
        let sign_in = record::SignIn {
            person,
            confirmed_at: now,
            refresh_token: grant.refresh_token,
            created_at: now,
            expires_at: now + lifetime,
            exchanged_at: None,
            key_name,
        };
        let tokens = vec![Issued::first(ISSUER, grant.token, now, grant.lifetime)];
        self.sessions
            .create(id.key(), Record { sign_in: Some(sign_in.clone()), last_used: now, tokens, ..Record::default() })
            .await?;

        match goal {
            Goal::PersonalKey(name) => Ok(self.show_key(&name, &id, &sign_in)),
            Goal::ReturnTo(address) => {
                if let SessionCookie::One(previous) = self.cookies.session(request.headers) {
                    self.sessions.end(previous).await?;
                }
                let mut reply = redirect(StatusCode::FOUND, address);
                reply
                    .headers_mut()
                    .append(header::SET_COOKIE, self.cookies.set_session(id.expose(), Duration::from_millis(max_age)));
                Ok(reply)
            }
        }
    }
}

fn refusal(error: &str, description: Option<String>) -> Problem {
    let problem = match error {
        "access_denied" => Problem::new(Kind::NotAdmitted, "The sign-in was cancelled or denied at the portal."),
        _ => failed("The portal refused the sign-in."),
    };
    let said: String = format!("{error}: {}", description.unwrap_or_default()).chars().take(300).collect();
    problem.detail(format!("The portal said: {said}"))
}

fn redeem_failed(error: CallError) -> Problem {
    tracing::warn!(%error, "a sign-in failed at the portal's token endpoint");
    let misconfigured = |message| Problem::new(Kind::CredentialRefused, message);
    let problem = match &error {
        CallError::Unavailable(cause) => {
            return Problem::new(Kind::PortalUnavailable, "arcgate cannot reach the portal to finish the sign-in.")
                .detail(cause);
        }
        _ if error.mentions("secret") => misconfigured(
            "The portal refuses arcgate's client secret. \
             The administrator must set portal.client_secret to the secret on the app's item page.",
        ),
        _ if error.mentions("client_id") => misconfigured(
            "The portal does not know arcgate's client id. \
             The administrator must check portal.client_id and portal.url.",
        ),
        _ if error.mentions("redirect_uri") => misconfigured(
            "The portal refuses arcgate's redirect URI. \
             The administrator must register the one that `arcgate check` prints.",
        ),
        _ => failed(
            "The portal did not take the authorization code, which has expired or was used. Start the sign-in again.",
        ),
    };
    problem.detail(format!("The portal said: {error}"))
}
